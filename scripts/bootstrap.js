// What the npm scripts start, test, bench and soak do first: install the npm packages and build, if either is stale.
// It is plain JavaScript because it runs before anything is installed. It keeps standard input and output untouched.
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";

const root = fileURLToPath(new URL("..", import.meta.url));
const [task, ...args] = process.argv.slice(2);

function fail(message) {
  process.stderr.write(`hostler: ${message}\n`);
  process.exit(125);
}

/** Runs `npm ARGS` unless `stampFile` says that it was done for the same `inputs`. */
function refresh(stampFile, inputs, step, npmArgs) {
  const stamp = createHash("sha256").update(inputs).digest("hex");
  const path = join(root, stampFile);
  if (existsSync(path) && readFileSync(path, "utf8") === stamp) return;
  process.stderr.write(`${step}...\n`);
  const { status } = spawnSync("npm", npmArgs, { cwd: root, stdio: ["ignore", 2, 2] });
  if (status !== 0) fail(`"npm ${npmArgs.join(" ")}" failed; see above`);
  writeFileSync(path, stamp);
}

function sourceStamps() {
  const files = ["src", "web", "proto", "scripts"].flatMap((folder) =>
    readdirSync(join(root, folder), { recursive: true }).map((name) => join(root, folder, name)),
  );
  const written = files.filter((path) => !path.includes("/wire/gen") && statSync(path).isFile());
  return [...written, join(root, "package.json")].map((path) => `${path} ${statSync(path).mtimeMs}`).join();
}

const [major, minor] = process.versions.node.split(".").map(Number);
if (process.platform !== "linux") fail("Hostler runs on Linux only");
if (major < 20 || (major === 20 && minor < 19)) fail(`Node 20.19 or later is needed, and this is ${process.version}`);

const lockfile = readFileSync(join(root, "package-lock.json"));
// No package needs its install script: all native code comes prebuilt.
refresh("node_modules/.stamp", lockfile, "Installing npm packages", [
  "ci",
  "--include=dev",
  "--ignore-scripts",
  "--loglevel=error",
]);
refresh("dist/.stamp", lockfile + sourceStamps(), "Building", ["run", "--silent", "build"]);

if (task === "start") {
  // npm has moved to the package's folder, but paths in the arguments are the caller's.
  process.chdir(process.env.INIT_CWD ?? ".");
  process.env.HOSTLER_SETUP ??= "auto";
  process.argv = [process.execPath, join(root, "dist/hostler.cjs"), ...args];
  await import(pathToFileURL(process.argv[1]).href);
} else {
  const script = { test: "scripts/test.ts", bench: "bench/main.ts", soak: "soak/main.ts" }[task];
  const { status } = spawnSync(process.execPath, ["--import=tsx", script, ...args], { cwd: root, stdio: "inherit" });
  process.exit(status ?? 1);
}
