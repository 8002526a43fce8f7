// Nonsense for a real agent. It must answer each piece, and log no fault of its own.
import * as fs from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { stringify } from "smol-toml";
import { afterAll, beforeAll, expect, vi } from "vitest";
import { catalogue } from "../../src/wire/messages.js";
import { StandInGuest } from "../limits/stand-in-guest.js";
import { all, TestAgent } from "../support/agent.js";
import { TestBroker } from "../support/nats.js";
import { fuzz, mutatedJson, mutatedValue, oddJson, outcome } from "./mutate.js";
import { ENTRY, PAYLOADS, PROCESS } from "./samples.js";

const agent = new TestAgent();
const broker = new TestBroker(agent.root, 7461);
const [root, outside] = [join(agent.root, "files/root"), join(agent.root, "files/outside")];

beforeAll(async () => {
  for (const folder of [root, outside]) fs.mkdirSync(folder, { recursive: true });
  fs.writeFileSync(join(outside, "secret"), "not for the panel");
  agent.configure(stringify({ agent: broker.agentSettings, sandbox: { pool: 0 }, instance: [{ id: "data", root }] }));
  await broker.start();
  await agent.start();
  await vi.waitUntil(() => broker.on("host.heartbeat").length > 0, { timeout: 60_000 });
});
afterAll(() => broker.stop().finally(() => agent.dispose()));

const FILE_REQUESTS = [
  { op: "list", path: "d" },
  { op: "read", path: "d/f", encoding: "base64" },
  { op: "write", path: "d/f", content: "é", encoding: "utf-16le" },
  { op: "rename", path: "d/f", name: "g" },
  { op: "copy", path: "d", dest: "e/" },
  { op: "archive", paths: ["d", { path: "d/f" }], dest: "a.zip" },
  { op: "extract", path: "d/f", dest: "e" },
  { op: "delete", path: "d" },
  { func: "fm_search", path: "local://d", filter: "f", deep: true, size: "small" },
  { func: "fm_move", path: "local://", sources: ["local://d/f"], destination: "local://" },
  { func: "fm_upload", path: "local://d", name: "u/v", content: "AAAA" },
];
const ESCAPES = fc.constantFrom(
  "../outside/secret",
  "out",
  "out/secret",
  "local://../outside",
  join(outside, "secret"),
);

fuzz(
  "a damaged request of a file manager gets an answer, and reaches nothing outside",
  { runs: 50 },
  [mutatedValue(FILE_REQUESTS, fc.oneof(oddJson, ESCAPES))],
  async (request) => {
    for (const name of fs.readdirSync(root)) fs.rmSync(join(root, name), { recursive: true });
    fs.mkdirSync(join(root, "d"));
    fs.writeFileSync(join(root, "d/f"), "text");
    fs.symlinkSync("../outside", join(root, "out"));
    const reply = await broker.ask("data.files.cmd", JSON.stringify(request));
    expect(reply.status).toBeOneOf(["success", "error"]);
    expect(JSON.stringify(reply)).not.toMatch(
      /not for the panel|bm90IGZvciB0aGUgcGFuZWw|Cannot read|is not a function/,
    );
    expect([fs.readdirSync(outside), fs.readFileSync(join(outside, "secret"), "utf8")]).toEqual([
      ["secret"],
      "not for the panel",
    ]);
  },
);

fuzz(
  "a damaged command of a panel gets an answer",
  { runs: 50 },
  [
    fc.constantFrom("host.cmd", "data.cmd", "absent.cmd", "host.files.cmd"),
    mutatedJson([
      { func: "ping" },
      { func: "status" },
      { func: "stop" },
      { func: "rcon", command: "a" },
      { func: "console", command: "a" },
    ]),
  ],
  async (subject, bytes) => {
    const { status, message = "" } = await broker.ask(subject, bytes.toString());
    expect(status).toBeOneOf(["success", "error"]);
    expect(message).not.toMatch(/Cannot read|is not a function/);
  },
);

/** An invalid payload would end the sandbox, and only a valid one reaches the doors. */
const oddButValid = (type, ...samples) =>
  mutatedValue(samples).filter((payload) => catalogue[type].payload.safeParse(payload).success);

fuzz(
  "odd answers of a guest pass through the doors as results or refusals",
  { runs: 15, setUp: () => StandInGuest.inside(agent) },
  [
    oddButValid("core.fs.response", { ok: true, data: { Stat: ENTRY, List: [ENTRY] } }),
    oddButValid("core.exec.started", PAYLOADS["core.exec.started"]),
    oddButValid("hostler.process.gap", PAYLOADS["hostler.process.gap"]),
    oddButValid("core.exec.exited", PAYLOADS["core.exec.exited"]),
    oddButValid("hostler.reply", { processes: [PROCESS] }),
  ],
  async ({ sandbox, guest }, found, started, gap, exited, listed) => {
    let batches = 0;
    guest.on = {
      Stat: (id) => guest.send(id, "core.fs.response", found),
      ReadDir: (id) => guest.send(id, "core.fs.response", batches++ % 2 ? { ok: true } : found),
      "hostler.process.list": (id) => guest.send(id, "hostler.reply", listed),
      "core.exec.request": (id) => {
        guest.send(id, "core.exec.started", started);
        guest.send(id, "hostler.process.gap", gap);
        guest.send(id, "core.exec.exited", exited);
      },
    };
    const [{ wrenn }, sandboxId] = [agent, sandbox.id];
    await outcome(() => sandbox.files.stat("/a"));
    await outcome(() => sandbox.processes());
    await outcome(async () => (await sandbox.spawn("true")).wait());
    for (const call of [
      () => wrenn.listDir({ sandboxId, path: "/a" }),
      () => wrenn.listProcesses({ sandboxId }),
      () => all(wrenn.execStream({ sandboxId, cmd: "true" })),
    ])
      await call().catch((error) => expect(error.message).not.toMatch(/^\[(internal|unknown)\]/));
  },
);
