import { once } from "node:events";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import type { Command } from "commander";
import type { Instance } from "../../sdk/instance.js";
import type { InstanceInfo } from "../../sdk/types/instance.js";
import { messageOf } from "../../wire/errors.js";
import { type Context, OUR_FAILURE } from "../context.js";
import { withJsonFlag } from "../flags.js";
import { forEach } from "../for-each.js";
import { age, type Columns, note, print, printable, printListing } from "../output.js";

const CONSOLE_HISTORY = 50;
/** For the answer to the last line of an input that is not a terminal. */
const LAST_ANSWER_MS = 500;

export const instanceColumns: Columns<InstanceInfo> = {
  INSTANCE: ({ id }) => id,
  GAME: ({ game }) => game,
  DRIVER: ({ driver }) => driver,
  STARTED: ({ state, uptimeSeconds }) => (state === "running" ? age(new Date(Date.now() - 1000 * uptimeSeconds)) : ""),
  BACKUP: ({ lastBackupAt, lastGoodBackupAt }) =>
    lastBackupAt ? `${age(lastBackupAt)}, ${lastGoodBackupAt ? `good ${age(lastGoodBackupAt)}` : "untested"}` : "",
  STATE: ({ state, detail, declared }) =>
    state +
    (detail && ` (${detail})`) +
    (declared ? "" : ', no longer declared; its removal is awaiting a signature or "hostler rm"'),
};

/** On a terminal, a server's output keeps its colours and steers nothing else. */
export async function printConsole(lines: AsyncIterable<string> | string[], signal: AbortSignal): Promise<void> {
  for await (const line of lines) {
    const shown = process.stdout.isTTY ? line.replace(/(\p{Cc}\[[\d;]*m|\t)|\p{Cc}/gu, (_, kept = "") => kept) : line;
    if (!process.stdout.write(`${shown}\n`)) await once(process.stdout, "drain", { signal });
  }
}

export function addInstanceCommands(program: Command, context: Context): void {
  const { signal } = context;
  const find = (id: string): Promise<Instance> => context.hostler.instances.get(id, { signal });
  const onEach = (ids: string[], work: (instance: Instance) => Promise<unknown>): Promise<void> =>
    forEach(context, ids, async (id) => work(await find(id)));

  for (const verb of ["start", "restart"] as const) {
    program
      .command(verb)
      .description(`${verb} instances, as hostler.toml has them now`)
      .argument("<INSTANCE...>")
      .option("--wait", "return only when it is ready")
      .action((ids: string[], { wait }: { wait?: boolean }) =>
        onEach(ids, async (instance) => {
          await context.withSetup(() => instance[verb]({ signal }));
          if (wait) await instance.ready({ signal });
        }),
      );
  }

  program
    .command("stop")
    .description("stop instances gracefully, and kill what is left after their timeout")
    .argument("<INSTANCE...>")
    .option("-f, --force", "kill at once")
    .action((ids: string[], { force }: { force?: boolean }) =>
      onEach(ids, async (instance) => {
        const wasUp = instance.info.state !== "stopped" && instance.info.state !== "crashed";
        const { detail } = await instance.stop({ force, signal });
        if (wasUp && detail && !force) note(`${instance.id}: ${detail}`);
      }),
    );

  withJsonFlag(program.command("status"))
    .description("show the state of instances")
    .argument("[INSTANCE...]", "all of them by default")
    .action(async (ids: string[], flags: { json?: boolean }) => {
      const found =
        ids.length > 0 ? await Promise.all(ids.map(find)) : await context.hostler.instances.list({ signal });
      printListing(
        found.map(({ info }) => info),
        flags,
        instanceColumns,
      );
    });

  program
    .command("console")
    .description("follow an instance's console and type into it; Ctrl-C or Ctrl-D leaves it running")
    .argument("<INSTANCE>")
    .argument("[LINE...]", "type this, and return")
    .passThroughOptions()
    .action(async (id: string, words: string[]) => {
      const instance = await find(id);
      await (words.length > 0 ? instance.send(words.join(" "), { signal }) : converse(context, instance));
    });

  program
    .command("rcon")
    .description("send a command by RCON, and print the reply")
    .argument("<INSTANCE>")
    .argument("<COMMAND...>")
    .passThroughOptions()
    .action(async (id: string, words: string[]) => {
      const output = await (await find(id)).rcon(words.join(" "), { signal });
      if (output) await printConsole(output.replace(/\n$/, "").split("\n"), signal);
    });

  program
    .command("steam-update")
    .description("install or update an instance with SteamCMD; one that runs is stopped, and started again")
    .argument("<INSTANCE>")
    .action((id: string) =>
      onEach([id], (instance) =>
        instance.steamUpdate({ signal, onLine: (line) => process.stderr.write(`${printable(line)}\n`) }),
      ),
    );

  program
    .command("oxide-install")
    .description("install Oxide into a Rust instance; later updates keep it")
    .argument("<INSTANCE>")
    .action((id: string) => onEach([id], (instance) => instance.installOxide({ signal })));

  program
    .command("reload")
    .description(
      "read the instances, storage and tunnel of hostler.toml again; those that are unchanged are not touched",
    )
    .action(async () => {
      const { added, changed, restarted, undeclared, needsRestart } = await context.hostler.instances.reload({
        signal,
      });
      if (needsRestart.length > 0)
        note(`not in force yet: ${needsRestart.join(", ")}; run "hostler shutdown", which leaves workloads running`);
      for (const id of added) print(`${id}: added`);
      for (const id of changed) print(`${id}: changed${restarted.includes(id) ? ", restarting" : ""}`);
      for (const id of undeclared)
        print(
          `${id}: no longer declared, and left as it is; "hostler ${id.startsWith("storage ") ? id.replace(" ", " rm ") : `rm ${id}`}" removes it`,
        );
    });
}

async function converse(context: Context, instance: Instance): Promise<void> {
  const left = new AbortController();
  const signal = AbortSignal.any([context.signal, left.signal]);
  const type = async (): Promise<void> => {
    for await (const line of createInterface({ input: process.stdin, signal })) {
      await instance.send(line, { signal }).catch((error: unknown) => {
        note(messageOf(error));
        context.exitCode ||= OUR_FAILURE;
      });
    }
    await sleep(LAST_ANSWER_MS, undefined, { signal });
  };
  try {
    await Promise.race([printConsole(instance.follow({ history: CONSOLE_HISTORY, signal }), signal), type()]);
  } finally {
    left.abort();
    process.stdin.destroy();
  }
}
