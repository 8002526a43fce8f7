// Getting Node and Hostler in the ways that users do.
import { execFileSync } from "node:child_process";
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { locate } from "../../src/linux/tool.js";
import { furnish } from "./project.js";

export const USERS = { root: 0, user: 65_534 };
export type User = keyof typeof USERS;

export interface Install {
  name: string;
  /** The folder that has `node` in it. */
  node: string;
  /** All of the install is in here. */
  project: string;
  command: string;
}

/** `npm run` sets variables for this package, which would steer the installs. */
export function withoutOurSettings(): NodeJS.ProcessEnv {
  return Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^(npm_|HOSTLER_|INIT_CWD$)/.test(name)));
}

export function execute([program = "", ...args]: string[], cwd = "."): string {
  const options = { cwd, env: withoutOurSettings(), timeout: 30 * 60_000 };
  return execFileSync(program, args, { ...options, encoding: "utf8", stdio: "pipe" });
}

/** What goes before a command. */
export function becoming(user: User): string[] {
  return ["setpriv", `--reuid=${USERS[user]}`, `--regid=${USERS[user]}`, "--clear-groups"];
}

export function fetchNode(work: string, version: string): string {
  const prefix = join(work, `node-${version}`);
  const name = `node-linux-${process.arch}`;
  execute(["npm", "install", "--prefix", prefix, "--ignore-scripts", `${name}@${version}`]);
  return join(prefix, "node_modules", name, "bin");
}

/** conda-forge's Node is a small program that loads `libnode.so` from beside itself. */
export function fetchSharedNode(work: string): string {
  const prefix = join(work, "conda");
  const micromamba = locate("micromamba", "fetch a Node that is a shared library");
  execute([micromamba, "create", "--yes", "--always-copy", "--prefix", prefix, "--channel", "conda-forge", "nodejs"]);
  return join(prefix, "bin");
}

/** A checkout that is installed and built, since the hosts reach no registry. */
export function cloneLastCommit(work: string): string {
  const checkout = join(work, "checkout");
  execute(["git", "clone", "--bare", "--depth=1", `file://${process.cwd()}`, join(work, "hostler.git")]);
  execute(["git", "clone", join(work, "hostler.git"), checkout]);
  // The build is redone when a source's time changes, and a disk image keeps only whole seconds of that.
  execute(["find", ".", "-exec", "touch", "--no-dereference", "--date=2020-01-01", "{}", "+"], checkout);
  execute(["npm", "start", "--", "--version"], checkout);
  return checkout;
}

export function inPlace(checkout: string, node: string): Install {
  return { name: "checkout", node, project: checkout, command: join(checkout, "dist/hostler.cjs") };
}

/** From a packed file and from git, each globally as root and locally as an ordinary user. */
export function installEveryWay(work: string, prefix: string, node: string, checkout: string): Install[] {
  const [{ filename }] = JSON.parse(execute(["npm", "pack", "--json", "--pack-destination", work], checkout));
  // Packing builds afresh, which removes the record of the last build.
  execute(["npm", "start", "--", "--version"], checkout);
  const sources = { pack: join(work, filename), git: `git+file://${join(work, "hostler.git")}` };
  return Object.entries(sources).flatMap(([kind, source]) =>
    (["global", "local"] as const).map((scope) => {
      const project = join(work, `${prefix}-${kind}-${scope}`);
      return { name: `${kind} ${scope}`, node, project, command: install(work, project, node, source, scope) };
    }),
  );
}

/** Returns the path of the command. */
function install(work: string, project: string, node: string, source: string, scope: "global" | "local"): string {
  const user = scope === "global" ? "root" : "user";
  const home = join(work, `npm-home-${user}`);
  for (const folder of [project, home]) mkdirSync(folder, { recursive: true });
  writeFileSync(join(project, "package.json"), "{}");
  // git reads no repository of another user's.
  execute(["chown", "-R", `${USERS[user]}`, project, home, join(work, "hostler.git")]);
  // The checkout's own tools are not on this PATH.
  const path = (process.env.PATH ?? "").split(":").filter((folder) => !folder.includes("node_modules"));
  const env = ["env", `PATH=${[node, ...path].join(":")}`, `HOME=${home}`];
  const where = scope === "global" ? ["--global", "--prefix", project] : [];
  execute([...becoming(user), ...env, "npm", "install", ...where, source], project);
  if (scope === "global") {
    // As `npm link hostler` does.
    mkdirSync(join(project, "node_modules"));
    symlinkSync("../lib/node_modules/hostler", join(project, "node_modules/hostler"));
  }
  furnish(project);
  return join(project, scope === "global" ? "bin/hostler" : "node_modules/.bin/hostler");
}
