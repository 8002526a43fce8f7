// What the matrix needs of a host, and the trial of one install on it.
import { execFile } from "node:child_process";
import { join } from "node:path";
import { promisify } from "node:util";
import { buildSync } from "esbuild";
import { hostChanges } from "../host-state.js";
import { type Install, type User, withoutOurSettings } from "./installs.js";

/** Enough for an emulated machine. */
const COMMAND_MS = 60 * 60_000;
const LEAVING_MS = 60_000;

export interface Host {
  /** A folder that everybody may write in, at the same path inside and out. */
  readonly work: string;
  /** Its workloads' cgroups are beneath these. */
  readonly cgroups: string[];
  /** Resolves with the command's output. An ordinary user has a delegated cgroup. */
  run(user: User, argv: string[]): Promise<string>;
  stop(): Promise<void>;
}

export async function outputOf([program = "", ...args]: string[]): Promise<string> {
  const options = { env: withoutOurSettings(), timeout: COMMAND_MS, maxBuffer: 1 << 26 };
  return (await promisify(execFile)(program, args, options)).stdout;
}

/** Puts the scripts that run on a host into its `work` folder. They need nothing but Node. */
export function placeScripts(work: string): void {
  const entryPoints = ["scripts/host-matrix/print-state.ts", "scripts/host-matrix/trial.mjs"];
  const outExtension = { ".js": ".mjs" };
  buildSync({ entryPoints, outdir: work, outExtension, bundle: true, platform: "node", format: "esm" });
}

let homes = 0;

/** Tries `parts` in a new home. Resolves with what each said, and fails if the host is not as it was. */
export async function tryInstall(host: Host, install: Install, user: User, parts: string[]): Promise<string[]> {
  const path = `PATH=${install.node}:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin`;
  const printState = ["env", path, "node", join(host.work, "print-state.mjs"), ...host.cgroups];
  const state = async (): Promise<string[]> => JSON.parse(await host.run("root", printState));
  const home = join(host.work, `home-${++homes}`);
  await host.run(user, ["mkdir", home]);

  const before = await state();
  const trial = ["node", join(host.work, "trial.mjs"), install.command, install.project, ...parts];
  const said = await host.run(user, ["env", path, `HOME=${home}`, `HOSTLER_HOME=${home}/state`, ...trial]);
  // The router leaves a moment after the agent.
  const deadline = Date.now() + LEAVING_MS;
  let changes = hostChanges(before, await state());
  while (changes.length > 0 && Date.now() < deadline) changes = hostChanges(before, await state());
  if (changes.length > 0) throw new Error(`The host was changed:\n${changes.join("\n")}`);
  return said.trim().split("\n");
}
