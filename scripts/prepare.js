// Builds the package for `npm pack`, and for an install from git. Plain JavaScript, since the tools may not be there.
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";

// Standard output is npm's own: `npm pack --json` prints there.
function npm(...args) {
  const { status } = spawnSync("npm", args, { stdio: ["ignore", 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}

if (!existsSync("node_modules/.bin/tsx")) npm("ci", "--global=false", "--include=dev", "--ignore-scripts");
npm("run", "--silent", "build");
