import { resolve } from "node:path";
import type { Command } from "commander";
import { defaultHome } from "../../linux/home.js";
import { HostlerError } from "../../wire/errors.js";
import { confirm } from "../ask.js";
import type { Context } from "../context.js";
import { withJsonFlag } from "../flags.js";
import { forEach } from "../for-each.js";
import { note, printListing } from "../output.js";

export function addStateCommands(state: Command, context: Context): void {
  const { signal } = context;

  state
    .command("restore")
    .description("put a copy of state.db in its place, and keep the file that was there; no agent may be running")
    .argument("[FILE]", "the copy (default: the agent's own, state-copy.db)")
    .action(async (file: string | undefined) => {
      const { restoreDatabase } = await import("../../agent/home/database-files.js");
      noteReplaced("restored state.db", await restoreDatabase(localHome(), file && resolve(file)));
    });

  state
    .command("reset")
    .description("go on with a new state.db, and keep the old one; no workload is stopped or deleted")
    .action(async () => {
      const { resetDatabase } = await import("../../agent/home/database-files.js");
      noteReplaced("made a new state.db, which the agent fills from records/", await resetDatabase(localHome()));
    });

  withJsonFlag(state.command("ls"))
    .description("list what the agent keeps without having a record of it")
    .action(async (flags: { json?: boolean }) => {
      const { kept } = await context.hostler.rpc.host.listKept({}, { signal });
      const rows = kept.map(({ name, kind, running, path }) => ({ name, kind, running, path }));
      printListing(rows, flags, {
        NAME: ({ name }) => name,
        KIND: ({ kind }) => kind,
        RUNNING: ({ running }) => (running ? "yes" : ""),
        PATH: ({ path }) => path,
      });
    });

  state
    .command("discard")
    .description("kill and delete what `state ls` lists")
    .argument("[NAME...]", "only these")
    .option("-y, --yes", "do not ask")
    .action(async (given: string[], { yes }: { yes?: boolean }) => {
      const { host } = context.hostler.rpc;
      const names = given.length > 0 ? given : (await host.listKept({}, { signal })).kept.map(({ name }) => name);
      if (names.length === 0) return note("nothing is kept");
      if (!yes && !(await confirm(`Kill and delete ${names.join(", ")} for good?`, signal)))
        throw new HostlerError("forbidden", "nothing was discarded, as that cannot be undone; confirm it with --yes");
      await forEach(context, names, async (name) => void (await host.discardKept({ name }, { signal })));
    });

  state
    .command("take-over")
    .description("let this copy of a home run the original's instances, storage and fleet membership")
    .action(async () => {
      const { takeOver } = await import("../../agent/home/take-over.js");
      note(`this home takes the place of ${await takeOver(localHome())}; start no agent there again`);
    });
}

function localHome(): string {
  if (!process.env.HOSTLER_URL) return defaultHome();
  throw new HostlerError("invalid_request", "this works on the files of this machine's home; unset HOSTLER_URL");
}

function noteReplaced(what: string, folder: string | undefined): void {
  note(folder ? `${what}; the files that were there are kept in ${folder}` : what);
}
