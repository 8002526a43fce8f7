import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { loadConfig } from "../../src/agent/config.js";
import { duration, megabytes, mount } from "../../src/cli/values.js";
import { parseReference } from "../../src/images/reference.js";
import { copyTree } from "../../src/sdk/copy.js";
import { localTree } from "../../src/sdk/local-tree.js";
import { scratch } from "../support/agent.js";

describe("configuration", () => {
  function load(content) {
    const file = join(scratch(), "hostler.toml");
    writeFileSync(file, content);
    return loadConfig(file, true);
  }

  it("has defaults, and reads a file from Windows", () => {
    expect(loadConfig("/absent/hostler.toml", false).sandbox).toMatchObject({ driver: "container", pool: 4 });
    const config = load(Buffer.from('\ufeff[agent]\r\nlisten = "[::1]:9"\r\n[vm]\r\nkernel = "k/é"\r\n', "utf16le"));
    expect([config.agent.listen, config.vm.kernel]).toEqual([
      { host: "::1", port: 9 },
      expect.stringMatching(/^\/.*\/k\/é$/),
    ]);
  });

  it.each([
    ['[agent]\n[sandbox]\n# why\npool = "4"', ":4: sandbox.pool must be a whole number from 0 to 256"],
    ["[sandbox]\nPool = 4", ':2: sandbox.Pool is not a setting; did you mean "pool"?'],
    ["\n[sandboxes]\npool = 4", ':2: sandboxes is not a setting; did you mean "sandbox"?'],
    ['agent.listen = "50051"', ":1: agent.listen must be HOST:PORT"],
    ['\n[agent]\ntls_key = "k"', ":2: agent needs both tls_cert and tls_key"],
    ["[sandbox]\ndriver = “vm”", /:2: .*use plain quotes/],
    ["#".repeat(2 << 20), "over the 1 MiB limit"],
  ])("explains a mistake (%#)", (content, message) => expect(() => load(content)).toThrow(message));
});

it.each([
  [megabytes, { "512m": 512, "1.5G": 1536, "2GiB": 2048, "64MB": 64, 1048576: 1 }, ["512", "-1m", "m", "1x"]],
  [duration, { 30: 30_000, "500ms": 500, "1h30m": 5_400_000, "0.5s": 500 }, ["", "s", "1 s", "1m5"]],
  [
    mount,
    {
      "data:/d": { source: "data", target: "/d", readOnly: false },
      "/a:b/:/c:ro": { source: "/a:b", target: "/c", readOnly: true },
    },
    ["/a", "a:b", "a:/b:z"],
  ],
])("parses flags (%#)", (parse, good, bad) => {
  for (const [text, value] of Object.entries(good)) expect(parse(text)).toEqual(value);
  for (const text of bad) expect(() => parse(text), text).toThrow(/Give/);
});

it.each([
  ["python", "python:latest", "docker.io/library/python:latest"],
  ["docker.io/library/python:3.12", "python:3.12", "docker.io/library/python:3.12"],
  ["team/app", "team/app:latest", "docker.io/team/app:latest"],
  ["localhost:5000/a/b", "localhost:5000/a/b:latest", "localhost:5000/a/b:latest"],
  ...["Python", "", "../x", "a//b", "-x", "a b", "a:"].map((name) => [name, undefined, undefined]),
])("reads the image name %j", (name, short, full) => {
  expect([parseReference(name)?.short, parseReference(name)?.full]).toEqual([short, full]);
});

it.each([[[".."]], [["a/b"]], [[""]], [["twin", "twin"]]])(
  "copies nothing from a guest that lists %j",
  async (names) => {
    const entry = { type: "directory", mode: 0o755, modifiedAt: new Date() };
    const hostile = { stat: async () => entry, list: async () => names.map((name) => ({ ...entry, name })) };
    await expect(copyTree([hostile, "/out"], [localTree, scratch()], {})).rejects.toThrow(/cannot be copied/);
  },
);
