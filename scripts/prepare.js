// Builds the package for `npm pack`, and for an install from git. Plain JavaScript, since the tools may not be there.
import { spawnSync } from "node:child_process";
import { cpSync, existsSync, mkdirSync, readFileSync, realpathSync, rmSync, unlinkSync } from "node:fs";
import { join } from "node:path";

/** npm runs this twice in the temporary clone that it makes of a git URL. */
const isClone = /\/tmp\/git-clone\w+$/.test(process.cwd());

// Standard output is npm's own: `npm pack --json` prints there.
function npm(...args) {
  const { status } = spawnSync("npm", args, { stdio: ["ignore", 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}

/**
 * npm prepares a clone by running `npm install` in it, and wrongly passes --global on. That installs no tools, and swaps
 * the folder that the first npm is filling for a link to the clone, which is about to be deleted. This is that link.
 */
function strayLink() {
  const path = join(process.env.npm_config_global_prefix ?? "/", "lib/node_modules/hostler");
  return isClone && existsSync(path) && realpathSync(path) === process.cwd() ? path : undefined;
}

/** Those that the first npm unpacked went with the folder. */
function supplyDependencies(folder) {
  const { packages } = JSON.parse(readFileSync("package-lock.json", "utf8"));
  rmSync(join(folder, "node_modules"), { recursive: true, force: true });
  for (const [path, { dev }] of Object.entries(packages))
    if (path && !dev && existsSync(path)) cpSync(path, join(folder, path), { recursive: true });
}

const destination = strayLink();
if (destination) {
  unlinkSync(destination);
  mkdirSync(destination, { recursive: true });
}
if (!existsSync("node_modules/.bin/tsx")) npm("ci", "--global=false", "--include=dev", "--ignore-scripts");
if (!isClone || !existsSync("dist")) npm("run", "--silent", "build");
if (destination) supplyDependencies(destination);
