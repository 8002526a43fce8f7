// An install is a list of steps, so that a dry run shows exactly what a real one does. Each is safe to repeat.
import { chmodSync, existsSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { syncPath } from "../../linux/durable.js";
import { makeFoldersSync } from "../../linux/folders.js";
import { runsSystemd } from "../../linux/init-system.js";
import { runTool } from "../../linux/tool.js";
import { isPrivileged } from "../../linux/user-namespace.js";
import { HostlerError } from "../../wire/errors.js";

/** Longer than the unit gives a stop and a start together. */
const COMMAND_MS = 10 * 60_000;

export interface Step {
  title: string;
  /** The text of a file, for a dry run. */
  content?: string | undefined;
  run(): unknown;
}

export function requireRootAndSystemd(): void {
  if (!runsSystemd()) {
    const message =
      'this machine does not run systemd; have its own init run "hostler agent", and leave its children alone';
    throw new HostlerError("unsupported", message);
  }
  if (!isPrivileged()) throw new HostlerError("forbidden", "this needs root; use sudo, or look with --dry-run");
}

export function command(...argv: string[]): Step {
  const line = argv.map((word) => (/^[\w./=-]+$/.test(word) ? word : JSON.stringify(word))).join(" ");
  return { title: `run ${line}`, run: () => runTool(argv, { purpose: `run ${line}`, timeoutMs: COMMAND_MS }) };
}

/** The file is replaced whole, and only if the `checker` command accepts the draft. */
export function file(path: string, mode: number, content: string, checker?: string[]): Step {
  // Neither sudo nor systemd reads a file of this name.
  const draft = `${path}.new`;
  const run = async (): Promise<void> => {
    makeFoldersSync(dirname(path));
    try {
      writeFileSync(draft, content, { mode, flush: true });
      chmodSync(draft, mode);
      if (checker) await runTool([...checker, draft], { purpose: `check ${path}` });
      renameSync(draft, path);
    } finally {
      rmSync(draft, { force: true });
    }
    await syncPath(dirname(path));
  };
  const checked = checker ? `, checked by ${checker.join(" ")}` : "";
  return { title: `write ${path} (mode ${mode.toString(8)}${checked})`, content, run };
}

/** No step for one that is not there. */
export function removals(...paths: string[]): Step[] {
  return paths
    .filter((path) => existsSync(path))
    .map((path) => ({ title: `remove ${path}`, run: () => rmSync(path, { recursive: true, force: true }) }));
}
