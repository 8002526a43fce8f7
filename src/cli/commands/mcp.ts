import { spawn } from "node:child_process";
import type { Writable } from "node:stream";
import { type Command, Option } from "commander";
import { within } from "../../wire/deadline.js";
import { HostlerError } from "../../wire/errors.js";
import { randomId } from "../../wire/names.js";
import type { Context } from "../context.js";
import { createOptions, type SandboxFlags, withSandboxFlags } from "../flags.js";
import { positiveInteger } from "../values.js";

const REMOVE_MS = 120_000;

type Flags = SandboxFlags & { keep?: boolean; max: number; remove?: string };

export function addMcpCommand(program: Command, context: Context): void {
  withSandboxFlags(program.command("mcp"))
    .description("give an AI assistant sandboxes, as an MCP server on standard input and output")
    .option("--keep", "keep its sandboxes and snapshots when it ends")
    .option("--max <COUNT>", "how many sandboxes it may have, and how many snapshots", positiveInteger, 16)
    .addOption(new Option("--remove <SESSION>").hideHelp())
    .action(async (flags: Flags) => {
      if (flags.name) throw new HostlerError("invalid_request", "--name is for one sandbox; use --label to mark these");
      const { hostler, signal } = context;
      const { serveMcp, removeSession } = await import("../../doors/mcp/mcp.js");
      const remove = (id: string): Promise<void> =>
        within({ ms: REMOVE_MS, waitingFor: "its sandboxes to be removed" }, removeSession(hostler, id));
      if (flags.remove) return remove(flags.remove);

      const id = randomId();
      const { keep } = flags;
      let sweeper: Writable | undefined;
      await serveMcp({ id, hostler, defaults: createOptions(flags), most: flags.max }, signal, () => {
        if (!keep) sweeper ??= startSweeper(id);
      });
      if (sweeper) await remove(id);
      await new Promise<void>((resolve) => sweeper?.end("done\n", resolve) ?? resolve());
      context.exitCode = 0;
    });
}

/** Clients kill their servers. So a shell waits for a line from us, and removes what we made if none comes. */
function startSweeper(session: string): Writable {
  const command = [process.execPath, process.argv[1] ?? "", "mcp", "--remove", session];
  const shell = spawn("/bin/sh", ["-c", 'read -r _ || exec "$@"', "sh", ...command], {
    stdio: ["pipe", "ignore", "ignore"],
    detached: true,
  });
  shell.on("error", () => {}).unref();
  return shell.stdin.on("error", () => {});
}
