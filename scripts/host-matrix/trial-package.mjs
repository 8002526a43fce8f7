// The parts of a trial that depend on how Hostler was installed.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { command, DEADLINE, fetched, hostler, output } from "./trial-tools.mjs";

/** Runs a command that stays for as long as `use` takes. `use` is given a function that waits for a line. */
async function serving(args, use) {
  const child = spawn(command, args, DEADLINE);
  const [lines, closed] = [[], once(child, "close")];
  let wake = () => {};
  for (const input of [child.stdout, child.stderr])
    createInterface({ input }).on("line", (line) => wake(lines.push(line)));
  const lineWith = async (text) => {
    while (!lines.some((line) => line.includes(text))) {
      const ended = await Promise.race([closed, new Promise((resolve) => (wake = () => resolve(false)))]);
      assert(!ended, `hostler ${args[0]} ended: ${lines.join("\n")}`);
    }
    return lines.find((line) => line.includes(text));
  };
  await use(lineWith, child).finally(() => child.kill());
  assert.deepEqual(await closed, [0, null]);
}

async function loadConsole(origin) {
  const [script] = /console\/[\w-]+\.js/.exec(await fetched(`${origin}/`));
  assert((await fetched(`${origin}/${script}`)).includes("Sandboxes"), "that is not the console");
}

export const packageParts = {
  async run() {
    assert.equal(hostler("run", "--", "node", "-v"), `${process.version}\n`);
  },
  async sdk() {
    assert.equal(output(process.execPath, "hello.mjs"), "HELLO\nexit code 3\n");
  },
  ui: () =>
    serving(["ui", "--listen", "0"], async (lineWith) => {
      const { origin, hash } = new URL(await lineWith("#token="));
      await loadConsole(origin);
      const headers = { authorization: `Bearer ${hash.split("=")[1]}`, "content-type": "application/json" };
      const info = await fetched(`${origin}/hostler.v1.HostService/GetInfo`, { method: "POST", headers, body: "{}" });
      assert(JSON.parse(info).drivers.includes("container"));
    }),
  mcp: () =>
    serving(["mcp", "--image", "minimal"], async (lineWith, { stdin }) => {
      const send = (message) => stdin.write(`${JSON.stringify({ jsonrpc: "2.0", ...message })}\n`);
      const call = async (id, method, params) => {
        send({ id, method, params });
        return JSON.parse(await lineWith(`"id":"${id}"`)).result;
      };
      const clientInfo = { name: "trial", version: "1" };
      await call("first", "initialize", { protocolVersion: "2025-06-18", capabilities: {}, clientInfo });
      send({ method: "notifications/initialized" });
      const use = async (name, given) => (await call(name, "tools/call", { name, arguments: given })).content[0].text;
      const [sandbox] = /[0-9a-f]{12}/.exec(await use("create_sandbox", {}));
      assert.match(await use("run_command", { sandbox, command: "echo $((6 * 7))" }), /^42$/m);
    }),
  hub: () =>
    serving(["hub", "--listen", "127.0.0.1:0", "--nats-listen", "127.0.0.1:0"], async (lineWith) => {
      await loadConsole(JSON.parse(await lineWith("hub ready")).url.replace("https", "http"));
      assert.equal(JSON.parse(hostler("team", "ls", "--json"))[0].name, "default");
    }),
};
