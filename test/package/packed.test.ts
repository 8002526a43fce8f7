// The packed files alone, with only the declared dependencies within reach. `npm run check-hosts` does the rest.
import { execFileSync } from "node:child_process";
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { builtinModules } from "node:module";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { afterAll, beforeAll, expect, it } from "vitest";
import { PACKAGE_PARTS } from "../../scripts/host-matrix/parts.js";
import { furnish } from "../../scripts/host-matrix/project.js";
import { dependenciesOf } from "../../src/host/service/package-copy.js";
import { capture, TestAgent } from "../support/agent.js";

const { scripts: _, ...manifest } = JSON.parse(readFileSync("package.json", "utf8"));
const project = mkdtempSync(join(tmpdir(), "hostler-test-"));
const installed = join(project, "node_modules/hostler");
const read = (path) => readFileSync(join(installed, path), "utf8");

beforeAll(() => {
  // Some releases of npm run `prepare` despite --ignore-scripts, and that would rebuild dist/ under the other tests.
  const source = join(project, "source");
  for (const name of ["LICENSE", ...manifest.files.filter((name) => !name.startsWith("!"))])
    cpSync(name, join(source, name), { recursive: true });
  writeFileSync(join(source, "package.json"), JSON.stringify(manifest));
  const packing = ["pack", "--dry-run", "--json", "--offline", "--cache", join(project, "cache")];
  const [{ files }] = JSON.parse(execFileSync("npm", packing, { cwd: source, encoding: "utf8" }));
  for (const { path } of files) cpSync(join(source, path), join(installed, path));
  for (const [place, folder] of dependenciesOf(".")) {
    mkdirSync(dirname(join(project, place)), { recursive: true });
    execFileSync("sh", ["-c", 'cp -alT "$0" "$1" 2>/dev/null || cp -aT "$0" "$1"', folder, join(project, place)]);
  }
});
afterAll(() => rmSync(project, { recursive: true }));

it("runs a command, an SDK script that fits its types, the console, the MCP server and a hub", async () => {
  furnish(project);
  const agent = new TestAgent();
  const argv = [
    process.execPath,
    resolve("scripts/host-matrix/trial.mjs"),
    join(installed, manifest.bin.hostler),
    project,
    ...PACKAGE_PARTS,
  ];
  const env = { ...agent.env, NODE_PATH: "", PATH: `${dirname(process.execPath)}:${process.env.PATH}` };
  const { stdout, stderr } = await capture(argv, { cwd: project, env }).finally(() => agent.dispose());
  expect({ stdout, stderr }).toEqual({ stdout: "run\nsdk\nui\nmcp\nhub\n", stderr: "" });
});

it("gives a code cache to no other Node than the one that made it", async () => {
  const caches = () => readdirSync(join(installed, "dist")).filter((name) => name.endsWith(".cache"));
  const before = caches().length;
  const another = 'data:text/javascript,Object.defineProperty(process, "version", { value: "v20.0.0" })';
  const argv = [process.execPath, "--import", another, join(installed, manifest.bin.hostler), "--version"];
  await capture(argv, { env: { HOSTLER_WRITE_CODE_CACHE: "1" } });
  expect(caches()).toHaveLength(before + 1);
});

it("declares just the packages that its files load", () => {
  // Not a method of that name, nor the text of code that ajv generates.
  const loads = /(?:(?<![\w.'`])require\(|^(?:import .*|\}) from )"((?:@[\w-]+\/)?[\w-]+)(?:\/[^"]*)?"/gm;
  const bundles = readdirSync(join(installed, "dist")).filter((name) => /\.c?js$/.test(name));
  const loaded = new Set(bundles.flatMap((name) => [...read(`dist/${name}`).matchAll(loads)].map(([, name]) => name)));
  // ws tries the last two, and does without.
  for (const name of [...builtinModules, "bufferutil", "utf-8-validate"]) loaded.delete(name);
  expect([...loaded].sort()).toEqual(Object.keys(manifest.dependencies));
});

it("passes on the licence of each library in its bundles", () => {
  const notices = read("dist/licenses.txt");
  const inAgent = read("dist/agent.cjs").match(/(?<=^\/\/ .*node_modules\/)(@[^/]+\/)?[^/]+/gm);
  // commander's bundle has no comments, and minipass comes inside tar's.
  for (const name of new Set([...inAgent, "kysely", "@modelcontextprotocol/sdk", "commander", "minipass"]))
    expect(notices).toMatch(new RegExp(`^==== ${name} \\S+: .+\\n\\n(?!====)`, "m"));
  expect(notices).toMatch(/Copyright 2008 Google.*TERMS AND CONDITIONS FOR USE/s);
  expect(read("dist/console/licenses.txt")).toMatch(/==== @bufbuild\/protobuf .*==== @xterm\/xterm .*==== preact /s);
});
