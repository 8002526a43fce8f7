// Installing Hostler in the ways that users do.
import { execFileSync } from "node:child_process";
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { furnish } from "./project.js";

export const USERS = { root: 0, nobody: 65_534 };
export type User = keyof typeof USERS;

export interface Install {
  name: string;
  /** The folder that has `node` in it. */
  node: string;
  /** All of the install is in here. */
  project: string;
  command: string;
}

export function execute([program = "", ...args]: string[], cwd = "."): string {
  // `npm run` sets these for this package, and they would steer the installs.
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^(npm_|HOSTLER_)/.test(name)));
  return execFileSync(program, args, { cwd, env, encoding: "utf8", stdio: "pipe", timeout: 30 * 60_000 });
}

/** What goes before a command. The checkout's own tools are not on this PATH. */
export function as(user: User, node: string, home: string): string[] {
  const ids = [`--reuid=${USERS[user]}`, `--regid=${USERS[user]}`, "--clear-groups"];
  const path = (process.env.PATH ?? "").split(":").filter((folder) => !folder.includes("node_modules"));
  return ["setpriv", ...ids, "env", `PATH=${[node, ...path].join(":")}`, `HOME=${home}`];
}

export function fetchNode(work: string, version: string): string {
  const [prefix, name] = [join(work, `node-${version}`), `node-linux-${process.arch}`];
  execute(["npm", "install", "--prefix", prefix, "--ignore-scripts", `${name}@${version}`]);
  return join(prefix, "node_modules", name, "bin");
}

/** What to give to `npm install`. Both are made of the last commit. */
export function makeSources(work: string): Record<"pack" | "git", string> {
  const [repository, checkout] = [join(work, "hostler.git"), join(work, "checkout")];
  execute(["git", "clone", "--bare", "--depth=1", `file://${process.cwd()}`, repository]);
  execute(["git", "clone", repository, checkout]);
  const [{ filename }] = JSON.parse(execute(["npm", "pack", "--json", "--pack-destination", work], checkout));
  return { pack: join(work, filename), git: `git+file://${repository}` };
}

/** A global install is root's, and a local one an ordinary user's. */
export function install(work: string, name: string, node: string, source: string, scope: "global" | "local"): Install {
  const user = scope === "global" ? "root" : "nobody";
  const [project, home] = [join(work, name.replace(/\W+/g, "-")), join(work, `home-${user}`)];
  for (const folder of [project, home]) mkdirSync(folder, { recursive: true });
  writeFileSync(join(project, "package.json"), "{}");
  // git reads no repository of another user's.
  execute(["chown", "-R", `${USERS[user]}`, project, home, join(work, "hostler.git")]);
  const where = scope === "global" ? ["--global", "--prefix", project] : [];
  execute([...as(user, node, home), "npm", "install", ...where, source], project);
  if (scope === "global") {
    // As `npm link hostler` does.
    mkdirSync(join(project, "node_modules"));
    symlinkSync("../lib/node_modules/hostler", join(project, "node_modules/hostler"));
  }
  furnish(project);
  return {
    name,
    node,
    project,
    command: join(project, scope === "global" ? "bin/hostler" : "node_modules/.bin/hostler"),
  };
}

/** The command that tries an install in a new home. Its own namespaces keep its networks off the machine. */
export function trial({ node, project, command }: Install, user: User, parts: string[] = []): string[] {
  const home = `${project}-${user}`;
  const prepare = `mkdir "$0" && chown ${USERS[user]} "$0" && busybox ip link set lo up && exec "$@"`;
  const run = [`HOSTLER_HOME=${home}/state`, "node", join(project, "trial.mjs"), command, project, ...parts];
  return ["unshare", "--net", "--mount", "sh", "-c", prepare, home, ...as(user, node, home), ...run];
}
