// Builds dist/: the CLI with the agent in it, the SDK with its types, and the guest agent.
import { execFileSync } from "node:child_process";
import { readFileSync, rmSync } from "node:fs";
import { type BuildOptions, build } from "esbuild";

function run(tool: string, ...args: string[]): void {
  execFileSync(`node_modules/.bin/${tool}`, args, { stdio: ["ignore", 2, 2] });
}

function commit(): string {
  try {
    return execFileSync("git", ["rev-parse", "--short=12", "HEAD"], { encoding: "utf8", stdio: "pipe" }).trim();
  } catch {
    return "unknown";
  }
}

const { version } = JSON.parse(readFileSync("package.json", "utf8")) as { version: string };
const info = { version, commit: commit(), builtAt: new Date().toISOString().replace(/\.\d+/, "") };
const common: BuildOptions = {
  bundle: true,
  platform: "node",
  target: "node20.19",
  logLevel: "warning",
  define: { HOSTLER_VERSION: JSON.stringify(version), HOSTLER_BUILD: JSON.stringify(info) },
};

rmSync("dist", { recursive: true, force: true });
run("buf", "generate");
await Promise.all([
  // One file to load is what makes the CLI start quickly. The agent is a chunk that only `hostler agent` reads.
  build({
    ...common,
    entryPoints: { hostler: "src/cli/main.ts" },
    outdir: "dist",
    format: "esm",
    splitting: true,
    external: ["koffi", "libsql", "pino"],
    banner: {
      js: 'import { createRequire as requireFrom } from "node:module"; const require = requireFrom(import.meta.url);',
    },
  }),
  build({ ...common, entryPoints: ["src/sdk/index.ts"], outfile: "dist/sdk.js", format: "esm", packages: "external" }),
  // Every sandbox keeps this text in memory.
  build({
    ...common,
    entryPoints: ["src/guest/main.ts"],
    outfile: "dist/guest.cjs",
    format: "cjs",
    minify: true,
    alias: { koffi: "./src/guest/koffi-addon.ts" },
    define: { HOSTLER_VERSION: JSON.stringify(version) },
  }),
]);
run("tsc", "--project", "tsconfig.types.json");
