import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import fc from "fast-check";
import { expect, it, onTestFinished } from "vitest";
import { Clip } from "../../src/doors/mcp/clip.js";
import { CLI, sharedAgent } from "../support/agent.js";

const agent = sharedAgent();

async function connect(...flags) {
  const client = new Client({ name: "test", version: "1" });
  const transport = new StdioClientTransport({
    command: process.execPath,
    args: [CLI, "mcp", ...flags],
    env: agent.env,
  });
  await client.connect(transport);
  onTestFinished(() => client.close());
  const raw = (name, input, options) => client.callTool({ name, arguments: input }, undefined, options);
  const answer =
    (failed) =>
    async (name, input = {}) => {
      const { content, isError = false } = await raw(name, input);
      const text = content.map((part) => part.text).join("\n");
      expect(isError, text).toBe(failed);
      return text;
    };
  const [call, refused] = [answer(false), answer(true)];
  return { client, transport, raw, call, refused, json: async (...args) => JSON.parse(await call(...args)) };
}

const everything = async () => [
  ...(await agent.hostler.list()).map(({ id }) => id),
  ...(await agent.hostler.templates.list()).map(({ name }) => name),
];

it("runs commands, and cuts long output with a note", async () => {
  const { client, raw, call, json, refused } = await connect("-e", "GIVEN=1");
  expect(
    (await client.listTools()).tools
      .map(({ name }) => name)
      .sort()
      .join(" "),
  ).toBe(
    "create_sandbox destroy_sandbox fork_sandbox list_files list_sandboxes preview_url read_file read_output run_command snapshot_sandbox write_file",
  );
  const { id: sandbox, image } = await json("create_sandbox", { env: { OWN: "2" } });
  const run = (command, more) => call("run_command", { sandbox, command, ...more });
  expect([image, await run("[[ $GIVEN$OWN == 12 ]] && node -v; echo no >&2; exit 3")]).toEqual([
    "base",
    `exit code 3\n--- stdout ---\n${process.version}\n--- stderr ---\nno`,
  ]);
  expect(await run("cat; pwd; whoami", { cwd: "/tmp", user: "root" })).toBe("exit code 0\n--- stdout ---\n/tmp\nroot");
  expect(await run("sleep 60", { timeout_seconds: 0.05 })).toMatch(/^exit code 137, ended by SIGKILL, cause: timeout$/);
  const long = await run("seq 1000000");
  expect(long).toMatch(
    /^exit code 0\n--- stdout ---\n1\n2\n.*\[output cut: 6.6 MiB of 6.6 MiB are left out.*\n1000000$/s,
  );
  expect(long.length).toBeLessThan(17_000);

  const { pid } = JSON.parse(
    await run("echo begun; until [ -e go ]; do sleep 0.02; done; exit 4", { background: true }),
  );
  await expect.poll(() => call("read_output", { sandbox, pid })).toBe("still running\n--- stdout ---\nbegun");
  await run("touch go");
  await expect.poll(() => call("read_output", { sandbox, pid })).toBe("exit code 4\n--- stdout ---\nbegun");
  expect(await call("read_output", { sandbox, pid })).toMatch(/^exit code 4/);

  const [cancel, own] = [new AbortController(), await agent.hostler.get(sandbox)];
  const running = async () => (await own.processes()).filter((each) => each.running).length;
  raw("run_command", { sandbox, command: "sleep 600" }, { signal: cancel.signal }).catch(() => {});
  await expect.poll(running).toBe(1);
  cancel.abort();
  await expect.poll(running).toBe(0);
  expect(await refused("run_command", { sandbox, command: "true", timeout: 1 })).toMatch(/timeout/);
});

it("writes, lists and reads files, and gives a preview", async () => {
  const { raw, call, json, refused } = await connect();
  const { id: sandbox } = await json("create_sandbox");
  const content = `a${"é€😀".repeat(4000)}`;
  expect(await call("write_file", { sandbox, path: "a b/index.html", content })).toBe(
    "wrote 36001 bytes to a b/index.html",
  );
  let [read, offset] = ["", 0];
  while (offset >= 0) {
    const [part, note] = (await raw("read_file", { sandbox, path: "a b/index.html", offset })).content;
    [read, offset] = [read + part.text, Number(/read on with offset (\d+)/.exec(note?.text)?.[1] ?? -1)];
  }
  expect(read).toBe(content);
  expect(await call("list_files", { sandbox, path: "a b" })).toBe('file 36001 "/home/user/a b/index.html"');

  const data = Buffer.from("\x89PNG\r\n\x1a\n", "latin1").toString("base64");
  for (const path of ["b.png", "b.bin"]) await call("write_file", { sandbox, path, content: data, encoding: "base64" });
  expect((await raw("read_file", { sandbox, path: "b.png" })).content).toEqual([
    { type: "image", mimeType: "image/png", data },
  ]);
  expect(await refused("read_file", { sandbox, path: "b.bin" })).toMatch(/not UTF-8/);
  expect(await call("read_file", { sandbox, path: "b.bin", encoding: "base64" })).toBe(data);
  expect(await refused("write_file", { sandbox, path: "b.bin", content: "?", encoding: "base64" })).toMatch(
    /not base64/,
  );
  expect(await refused("read_file", { sandbox, path: "absent" })).toMatch(/absent/);

  await call("run_command", { sandbox, command: "httpd -p 8000 -h 'a b'" });
  expect(await (await fetch(await call("preview_url", { sandbox, port: 8000 }))).text()).toBe(content);
});

it("snapshots and forks, reaches only its own, and removes them at its end", async () => {
  await expect.poll(everything).toEqual([]);
  const [foreign, { client, call, json, refused }] = [
    await agent.sandbox({ name: "foreign" }),
    await connect("--max", "3", "--image", "minimal"),
  ];
  await foreign.snapshot("theirs");
  onTestFinished(() => agent.hostler.templates.remove("theirs"));
  const { id: sandbox } = await json("create_sandbox");
  await call("write_file", { sandbox, path: "/state", content: "one" });
  const { snapshot } = await json("snapshot_sandbox", { sandbox });
  await call("write_file", { sandbox, path: "/state", content: " two", append: true });
  const copies = [await json("create_sandbox", { snapshot }), ...(await json("fork_sandbox", { sandbox })).sandboxes];
  expect(await Promise.all(copies.map(({ id }) => call("read_file", { sandbox: id, path: "/state" })))).toEqual([
    "one",
    "one two",
  ]);
  expect(await refused("create_sandbox")).toMatch(/at most 3 sandboxes/);
  await call("destroy_sandbox", { sandbox });
  const listed = await json("list_sandboxes");
  expect([listed.sandboxes.map(({ id }) => id).sort(), listed.snapshots]).toEqual([
    copies.map(({ id }) => id).sort(),
    [snapshot],
  ]);

  const racing = [1, 2, 3].map(() =>
    client.callTool({ name: "snapshot_sandbox", arguments: { sandbox: copies[0].id } }),
  );
  expect((await Promise.all(racing)).filter(({ isError }) => isError)).toHaveLength(1);

  for (const id of [foreign.id, "foreign", sandbox])
    expect(await refused("destroy_sandbox", { sandbox: id })).toMatch(/has no sandbox/);
  expect(await refused("create_sandbox", { snapshot: "theirs" })).toMatch(/took no snapshot/);
  await client.close();
  await expect.poll(everything).toEqual([foreign.id, "theirs"]);
});

it("removes them also when it is killed, and keeps them if told to", async () => {
  const [keeper, victim] = await Promise.all([connect("--keep"), connect()]);
  const [{ id }] = await Promise.all([keeper.json("create_sandbox"), victim.json("create_sandbox")]);
  onTestFinished(async () => (await agent.hostler.get(id)).destroy());
  await keeper.client.close();
  process.kill(victim.transport.pid, "SIGKILL");
  await expect.poll(everything).toEqual([id]);
});

it("keeps the start and the end of an output, however it arrives", () => {
  const check = (chunks) => {
    const [clip, whole] = [new Clip(16), chunks.join("")];
    for (const chunk of chunks) clip.add(Buffer.from(chunk));
    expect(clip.text.replace(/\n\[output cut.*\]\n/, "|")).toBe(
      whole.length <= 16 ? whole : `${whole.slice(0, 8)}|${whole.slice(-8)}`,
    );
  };
  fc.assert(fc.property(fc.array(fc.string()), check), { seed: 1 });
});
