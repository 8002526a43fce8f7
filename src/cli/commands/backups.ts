import { resolve } from "node:path";
import type { Command } from "commander";
import { HostlerError } from "../../wire/errors.js";
import { type Context, OUR_FAILURE } from "../context.js";
import { withJsonFlag, withYesFlag } from "../flags.js";
import { forEach } from "../for-each.js";
import { age, note, print, printable, printListing, withProgress } from "../output.js";

type Flags = { json?: boolean; yes?: boolean; from?: string; to?: string };

export function addBackupCommands(program: Command, context: Context): void {
  const { signal } = context;
  const watched = <T>(
    work: (options: { signal: AbortSignal; onProgress(step: string): void }) => Promise<T>,
  ): Promise<T> => context.withSetup(() => withProgress(({ show }) => work({ signal, onProgress: show })));

  const backup = program.command("backup").description("back instances up, and list and check their backups");
  withJsonFlag(backup.command("create", { isDefault: true }))
    .description("back an instance up, and print each backup's id (the word `create` is optional)")
    .argument("<INSTANCE>")
    .option("--storage <ID>", 'only to this target; "snapshot" is the agent\'s own disk')
    .option("--force", "also if its folder has become empty")
    .action(async (id: string, { storage, force, json }: Flags & { storage?: string; force?: boolean }) => {
      // Which has the agent read the configuration, if it does not know the instance yet.
      await context.hostler.instances.get(id, { signal });
      const { backups, failures, warnings } = await watched((options) =>
        context.hostler.backups.create(id, { ...options, storage, force }),
      );
      print(json ? JSON.stringify(backups, null, 2) : backups.map((each) => each.id).join("\n"));
      for (const text of [...warnings, ...failures]) note(text);
      if (failures.length > 0) context.exitCode = OUR_FAILURE;
    });

  withJsonFlag(backup.command("ls"))
    .description("list backups, the newest first")
    .argument("[INSTANCE]")
    .action(async (id: string | undefined, flags: Flags) => {
      const { backups, problems } = await context.withSetup(() => context.hostler.backups.list(id, { signal }));
      printListing(backups, flags, {
        ID: (each) => each.id,
        INSTANCE: ({ instance, volume }) => instance + (volume && ` ${volume}`),
        STORAGE: ({ storage, name }) => storage + (name && ` ${name}`),
        BY: ({ cause }) => cause,
        CREATED: ({ createdAt }) => age(createdAt),
        TEST: ({ verdict }) => verdict,
      });
      const troubled = (await context.hostler.backups.status("", { signal })).filter(
        (each) => each.problem && (!id || each.instance === id),
      );
      if (id && backups.length === 0) note(`"${id}" has no backups, or is no instance; see "hostler ls"`);
      for (const problem of problems) note(problem);
      for (const { instance, storage, problem } of troubled) note(`${instance} on ${storage}: ${problem}`);
    });

  withJsonFlag(backup.command("status"))
    .description("show the age of the last backup and of the last good one; exits 1 if any needs attention")
    .argument("[INSTANCE]")
    .action(async (id: string | undefined, flags: Flags) => {
      const series = await context.hostler.backups.status(id, { signal });
      printListing(series, flags, {
        INSTANCE: ({ instance, volume }) => instance + (volume && ` ${volume}`),
        STORAGE: ({ storage }) => storage,
        LAST: ({ lastAt }) => age(lastAt) || "never",
        "LAST GOOD": ({ lastGoodAt, volume }) => age(lastGoodAt) || (volume ? "" : "none tested"),
        NEXT: ({ dueAt }) => dueAt?.toLocaleString("sv").slice(0, 16) ?? "",
        PROBLEM: ({ problem }) => problem,
      });
      if (series.some(({ problem }) => problem)) context.exitCode = 1;
    });

  backup
    .command("check")
    .description("read all the backups on targets, and free the space of those that have expired")
    .argument("[STORAGE...]", "all that are attached by default")
    .option("--quick", "check only their structure")
    .action(async (ids: string[], { quick }: { quick?: boolean }) => {
      const attached = (await context.hostler.storage.list({ signal })).filter(({ state }) => state === "attached");
      await forEach(context, ids.length > 0 ? ids : attached.map(({ id }) => id), (id) =>
        context.hostler.backups.check(id, { readPercent: quick ? 0 : 100, signal }),
      );
    });

  withYesFlag(backup.command("rm"))
    .description("delete backups")
    .argument("<BACKUP...>")
    .action((ids: string[], { yes }: Flags) =>
      forEach(context, ids, (id) =>
        context.withConsent(yes, (confirm) => context.hostler.backups.remove(id, { confirm, signal })),
      ),
    );

  backup
    .command("recovery-code")
    .description("print the code that opens this machine's backups on another; it is shown this once")
    .option("--new", "replace it")
    .action(async (flags: { new?: boolean }) => {
      print(await context.hostler.backups.recoveryCode({ renew: flags.new, signal }));
      note("keep it away from this machine; it cannot be shown again");
      const targets = flags.new ? await context.hostler.storage.list({ signal }) : [];
      for (const { id } of targets.filter(({ state }) => state !== "attached"))
        note(`the backups on "${id}" open only with the old code until it is attached and used again`);
    });

  backup
    .command("key")
    .description("print the password with which plain restic opens the folder `hostler` on a target")
    .argument("<STORAGE>")
    .action(async (storage: string) =>
      print((await context.hostler.rpc.backups.getBackupKey({ storage }, { signal })).secret),
    );

  withYesFlag(program.command("restore"))
    .description("put an instance's data back as it was; one that runs is stopped for the swap, and started again")
    .argument("<INSTANCE>")
    .option("--from <BACKUP>", "a backup, a snapshot's name or a target; the newest by default")
    .option("--to <NEW>", "restore into another instance, beside the original")
    .action(async (id: string, { from, to, yes }: Flags) => {
      const used = await context.withConsent(yes, (confirm) =>
        watched((options) => context.hostler.backups.restore(id, { ...options, from, to, confirm })),
      );
      note(`restored ${used.id} of ${age(used.createdAt)}, from ${used.storage} (${used.tier})`);
      print(to ?? id);
    });

  withJsonFlag(program.command("restore-test"))
    .description("restore a backup apart from the instance, start it and check its health; exits 1 if that fails")
    .argument("<INSTANCE>")
    .option("--from <BACKUP>", "a backup or a target; the newest by default")
    .action(async (id: string, { from, json }: Flags) => {
      const result = await watched((options) => context.hostler.backups.test(id, { ...options, from }));
      const { backup: tested, storage, passed, detail, durationMs } = result;
      const verdict = passed ? `passed in ${(durationMs / 1000).toFixed(1)} s` : `failed: ${printable(detail)}`;
      print(json ? JSON.stringify(result, null, 2) : `${id}: ${tested} on ${storage} ${verdict}`);
      if (!passed) context.exitCode = 1;
    });

  withYesFlag(program.command("recover"), "also overwrite instances that have data here")
    .description(
      "bring back every instance of a lost machine; the recovery code is asked for, or read from standard input",
    )
    .argument("<STORAGE>", "a declared target's id, or the path of a folder")
    .action(async (storage: string, { yes }: Flags) => {
      const code = await askRecoveryCode(signal);
      const declared = (await context.hostler.storage.list({ signal })).some(({ id }) => id === storage);
      const results = await watched((options) =>
        context.hostler.backups.recover(declared ? storage : resolve(storage), code, { ...options, confirm: yes }),
      );
      for (const { instance, outcome, detail } of results) print(printable(`${instance}: ${outcome}, ${detail}`));
      if (results.some(({ outcome }) => outcome === "failed")) context.exitCode = OUR_FAILURE;
    });
}

export async function askRecoveryCode(signal: AbortSignal): Promise<string> {
  const { askSecret } = await import("../ask.js");
  const code = process.env.HOSTLER_RECOVERY_CODE || (await askSecret("Recovery code: ", signal));
  if (code) return code;
  throw new HostlerError("invalid_request", "give the recovery code on standard input, or in HOSTLER_RECOVERY_CODE");
}
