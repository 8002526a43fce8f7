import type { Command } from "commander";
import type { Sandbox } from "../../sdk/sandbox.js";
import { HostlerError, hasCode, messageOf } from "../../wire/errors.js";
import { formatBytes } from "../../wire/limits.js";
import type { Context } from "../context.js";
import { withJsonFlag } from "../flags.js";
import { age, note, print, printListing } from "../output.js";
import { positiveInteger } from "../values.js";

export const OUR_FAILURE = 125;

/** Tries every one, printing those that worked and reporting those that did not. */
export async function forEach(
  context: Context,
  names: string[],
  work: (name: string) => Promise<unknown>,
): Promise<void> {
  for (const name of names) {
    try {
      await work(name);
      print(name);
    } catch (error) {
      if (context.signal.aborted || hasCode(error, "agent_unreachable")) throw error;
      note(messageOf(error));
      context.exitCode = OUR_FAILURE;
    }
  }
}

export function addLifecycleCommands(program: Command, context: Context): void {
  const { signal } = context;
  const onEach = (references: string[], work: (sandbox: Sandbox) => Promise<unknown>): Promise<void> =>
    forEach(context, references, async (reference) => work(await context.sandbox(reference)));

  program
    .command("rm")
    .description("destroy sandboxes, whatever their state, or remove instances")
    .argument("[SANDBOX...]")
    .option("-a, --all", "every sandbox")
    .option("-f, --force", "a sandbox that does not exist is no error")
    .option("-y, --yes", "confirm the removal of an instance; its folders on the host and its backups stay")
    .option("--volumes", "also delete an instance's named volumes and snapshots")
    .action(
      async (
        references: string[],
        { all, force, yes, volumes }: Partial<Record<"all" | "force" | "yes" | "volumes", boolean>>,
      ) => {
        if (Boolean(all) === references.length > 0)
          throw new HostlerError("invalid_request", "name the sandboxes to remove, or give --all");
        const chosen = all ? (await context.hostler.list({ signal })).map(({ id }) => id) : references;
        await forEach(context, chosen, async (reference) => {
          const instance = all ? undefined : await context.instance(reference);
          if (instance) return context.withConsent(yes, (confirm) => instance.remove({ confirm, volumes, signal }));
          const sandbox = await context.sandbox(reference).catch((error: unknown) => {
            if (!(force || all) || !hasCode(error, "sandbox_not_found")) throw error;
          });
          await sandbox?.destroy({ signal });
        });
      },
    );

  program
    .command("pause")
    .description("freeze containers, or move VMs to disk")
    .argument("<SANDBOX...>")
    .action((references: string[]) => onEach(references, (sandbox) => sandbox.pause({ signal })));

  program
    .command("resume")
    .description("continue paused sandboxes, or start stopped ones from their disks")
    .argument("<SANDBOX...>")
    .action((references: string[]) =>
      onEach(references, async (sandbox) => {
        const wasRunning = sandbox.info.status === "running";
        const { detail } = await sandbox.resume({ signal });
        if (detail && !wasRunning) note(`${sandbox.id}: ${detail}`);
      }),
    );

  program
    .command("fork")
    .description("copy a sandbox as it is now, and print the new ids")
    .argument("<SANDBOX>")
    .option("-n, --count <N>", "how many copies", positiveInteger, 1)
    .action(async (reference: string, { count }: { count: number }) => {
      for (const { id } of await (await context.sandbox(reference)).fork(count, { signal })) print(id);
    });

  addSnapshotCommands(
    program.command("snapshot").description("save a sandbox as a template, and manage templates"),
    context,
  );
}

function addSnapshotCommands(snapshot: Command, context: Context): void {
  const { signal } = context;
  snapshot
    .command("create", { isDefault: true })
    .description("save a sandbox, which keeps running, and print the template's name (the word `create` is optional)")
    .argument("<SANDBOX>")
    .argument("[NAME]")
    .option("--name <NAME>", "the same as NAME")
    .option("--replace", "replace a template of that name")
    .option("--disk-only", "leave out a VM's memory")
    .action(
      async (
        reference: string,
        name: string | undefined,
        flags: { name?: string; replace?: boolean; diskOnly?: boolean },
      ) => {
        print((await (await context.sandbox(reference)).snapshot(name ?? flags.name, { ...flags, signal })).name);
      },
    );

  withJsonFlag(snapshot.command("ls"))
    .description("list templates")
    .action(async (flags: { json?: boolean }) =>
      printListing(await context.hostler.templates.list({ signal }), flags, {
        NAME: ({ name }) => name,
        DRIVER: ({ driver }) => driver,
        IMAGE: ({ image }) => image,
        HOLDS: ({ memory }) => (memory ? "disk, memory" : "disk"),
        SIZE: ({ sizeBytes }) => formatBytes(sizeBytes),
        CREATED: ({ createdAt }) => age(createdAt),
      }),
    );

  snapshot
    .command("rollback")
    .description("put a sandbox back to a template; what it did since is lost")
    .argument("<SANDBOX>")
    .argument("<NAME>")
    .action(async (reference: string, name: string) => {
      print((await (await context.sandbox(reference)).rollback(name, { signal })).id);
    });

  snapshot
    .command("rm")
    .description("delete templates; sandboxes made from them keep working")
    .argument("<NAME...>")
    .action((names: string[]) =>
      forEach(context, names, async (name) => {
        if (await context.hostler.templates.remove(name, { signal })) return;
        throw new HostlerError("template_not_found", `there is no template "${name}"; see "hostler snapshot ls"`);
      }),
    );
}
