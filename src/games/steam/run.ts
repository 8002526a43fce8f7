// The programs that an update runs, always as the instance's user.
import { once } from "node:events";
import { constants } from "node:fs";
import { open } from "node:fs/promises";
import { homedir } from "node:os";
import { join } from "node:path";
import { sendSignal } from "../../linux/processes.js";
import { awaitTool, startTool, type ToolOptions, tailOf, toolFailure } from "../../linux/tool.js";
import { LONGEST_TIMER_MS, within } from "../../wire/deadline.js";
import { errnoOf, HostlerError } from "../../wire/errors.js";
import type { SteamUser } from "./commands.js";
import { Lines } from "./lines.js";

const DRAIN_MS = 5000;
/** SteamCMD is a script around a binary, and the signal of our death reaches one process. This passes it to all. */
const MORTAL = ["setpriv", "--pdeathsig=TERM", "--", "/bin/sh", "-c", 'trap "kill -KILL 0" TERM; "$@" & wait $!', "sh"];

export interface Runner {
  user?: SteamUser | undefined;
  signal: AbortSignal;
}

function optionsFor({ user, signal }: Runner, purpose: string): ToolOptions {
  const ids = user && { uid: user.uid, gid: user.gid };
  return { purpose, signal, cwd: "/", cleanEnvironment: true, env: { HOME: user?.home ?? homedir() }, user: ids };
}

/** Resolves with the exit code. The runner's signal is the only deadline, since long silences are normal. */
export async function runSteamCmd(
  argv: readonly string[],
  runner: Runner,
  output: { line(text: string): void; secret: string | undefined },
): Promise<number> {
  const options = { ...optionsFor(runner, "update a server from Steam"), timeoutMs: LONGEST_TIMER_MS };
  const child = startTool([...MORTAL, ...argv], ["ignore", "pipe", "pipe"], options);
  const closed = once(child, "close").catch(() => {});
  const readers = [child.stdout, child.stderr].map((stream) => {
    const lines = new Lines(output.line, output.secret);
    stream?.on("data", (chunk: Buffer) => lines.write(chunk)).on("error", () => {});
    return { stream, lines };
  });
  try {
    return await awaitTool(child, "exit", options);
  } finally {
    // Whatever it left behind would keep the pipes open.
    if (child.pid) sendSignal(-child.pid, "SIGKILL");
    await within({ ms: DRAIN_MS, waitingFor: "SteamCMD's last output" }, closed).catch(() => {});
    for (const { stream, lines } of readers) {
      stream?.destroy();
      lines.flush();
    }
  }
}

/** The server may swap `steamapps` for a link at any moment, so the removal goes through the folder's descriptor. */
export async function removeManifest(root: string, appId: number, runner: Runner): Promise<void> {
  const path = join(root, "steamapps");
  const folder = await open(path, constants.O_RDONLY | constants.O_DIRECTORY | constants.O_NOFOLLOW).catch(
    (error: unknown) => {
      if (errnoOf(error) === "ENOENT") return undefined;
      throw new HostlerError(
        "conflict",
        `Steam's stale manifest (state 0x6) cannot be removed, since ${path} is a link or cannot be opened (${errnoOf(error)}); make it a plain folder and try again`,
      );
    },
  );
  if (!folder) return;
  try {
    const name = `appmanifest_${appId}.acf`;
    const options = optionsFor(runner, `remove the stale ${join(path, name)}`);
    const child = startTool(["rm", "-f", `/proc/self/fd/3/${name}`], ["ignore", "ignore", "pipe", folder.fd], options);
    const stderr = tailOf(child.stderr);
    const code = await awaitTool(child, "close", options);
    if (code !== 0) throw toolFailure(options.purpose, code, stderr());
  } finally {
    await folder.close();
  }
}
