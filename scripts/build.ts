// Builds dist/: the CLI, the agent and its router, the hub and its console, the MCP server, the SDK with its types, the privileged helper and the guest agent.

import { execFileSync, spawnSync } from "node:child_process";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename, resolve } from "node:path";
import { type BuildOptions, build, type Plugin } from "esbuild";
import { buildConsole } from "./build-console.js";
import { noticesFor } from "./notices.js";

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
  metafile: true,
  define: { HOSTLER_VERSION: JSON.stringify(version), HOSTLER_BUILD: JSON.stringify(info) },
};

/** CommonJS starts sooner than modules do, and can be run from a code cache. */
const commonJs: BuildOptions = {
  ...common,
  format: "cjs",
  external: ["koffi", "libsql", "pino", "pg", "bufferutil", "utf-8-validate"],
  supported: { "dynamic-import": false },
  define: { ...common.define, "import.meta.url": "ownUrl" },
  banner: { js: '"use strict"; const ownUrl = require("node:url").pathToFileURL(__filename).href;' },
};

/** Only its own command should pay for loading the agent, the hub or the MCP server. */
const serversApart: Plugin = {
  name: "servers-apart",
  setup: (bundler) =>
    bundler.onResolve({ filter: /\/(agent\/agent|hub\/hub|mcp\/mcp)\.js$/ }, ({ path }) => ({
      path: `./${basename(path, ".js")}.cjs`,
      external: true,
    })),
};

const lazyDescriptors: Plugin = {
  name: "lazy-descriptors",
  setup: (bundler) =>
    bundler.onResolve({ filter: /protobuf\/codegenv2$/ }, ({ importer }) =>
      importer.includes("/wire/gen/hostler/") ? { path: resolve("src/cli/lazy-descriptors.ts") } : undefined,
    ),
};

rmSync("dist", { recursive: true, force: true });
run("buf", "generate");
const [, ...bundles] = await Promise.all([
  buildConsole(),
  build({ ...commonJs, entryPoints: ["src/cli/launcher.ts"], outfile: "dist/hostler.cjs", banner: {} }),
  build({
    ...commonJs,
    entryPoints: ["src/cli/main.ts"],
    outfile: "dist/cli.cjs",
    minifyWhitespace: true,
    plugins: [serversApart, lazyDescriptors],
  }),
  build({ ...commonJs, entryPoints: ["src/agent/agent.ts"], outfile: "dist/agent.cjs" }),
  build({ ...commonJs, entryPoints: ["src/hub/hub.ts"], outfile: "dist/hub.cjs" }),
  build({ ...commonJs, entryPoints: ["src/doors/mcp/mcp.ts"], outfile: "dist/mcp.cjs" }),
  build({ ...commonJs, entryPoints: ["src/network/doorway/main.ts"], outfile: "dist/doorman.cjs" }),
  build({ ...commonJs, entryPoints: ["src/network/router/main.ts"], outfile: "dist/router.cjs" }),
  build({ ...commonJs, entryPoints: ["src/backup/swap-main.ts"], outfile: "dist/swap.cjs" }),
  build({ ...common, entryPoints: ["src/sdk/index.ts"], outfile: "dist/sdk.js", format: "esm", packages: "external" }),
  // It is installed alone, as a file that only root can change, so it may load nothing but Node's own modules.
  build({
    ...common,
    entryPoints: ["src/helper/main.ts"],
    outfile: "dist/helper.cjs",
    format: "cjs",
    banner: { js: "#!/usr/bin/env node" },
  }),
  build({ ...common, entryPoints: ["src/guest/launcher.ts"], outfile: "dist/guest-launcher.cjs", format: "cjs" }),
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
writeFileSync("dist/licenses.txt", noticesFor(bundles.flatMap(({ metafile }) => metafile ?? [])));
// A command that fails for want of an agent goes through most of the code that any other does.
const env = { ...process.env, HOSTLER_WRITE_CODE_CACHE: "1", HOSTLER_URL: "", HOSTLER_HOME: "/dev/null" };
spawnSync(process.execPath, ["dist/hostler.cjs", "run", "true"], { env });
run("tsc", "--project", "tsconfig.types.json");
