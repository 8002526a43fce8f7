import fc from "fast-check";
import { expect } from "vitest";
import { problemsIn } from "../../src/hub/alerts.js";
import { greetingIn, Pipe, refusalOf } from "../../src/wire/pipe.js";
import { checked, parsePollDown, parsePollUp, reportSummary } from "../../src/wire/poll.js";
import { damage, fuzz, json, mutatedJson, outcome } from "./mutate.js";

const REPORT = {
  ...{ cpu: { cores: 2, percent: 1.5 }, memory: { totalBytes: 9, usedBytes: 1 }, versions: { agent: "1" }, held: [{}] },
  disks: [{ totalBytes: 9, freeBytes: 1 }],
  instances: [{ id: "a", crashLoop: true }],
  storage: [{ id: "s", state: "disconnected", wanted: "attached", unseen: false }],
  backups: [{ instance: "a", storage: "s", failures: 1, overdue: true, restoreTest: { passed: false } }],
};
const UP = {
  ...{ format: 1, heartbeatSeconds: 60, remoteAccess: "full", drivers: ["vm"], roomMb: -1, short: false },
  ...{ inventoryDigest: "d", escrow: { digest: "e", text: "{}" }, desired: { revision: 1, problem: "" } },
  inventory: {
    workloads: [
      {
        id: "a",
        name: "n",
        team: "",
        status: "running",
        driver: "vm",
        image: "i",
        createdAt: 1,
        kind: "sandbox",
        cpus: 1,
        memoryMb: 2,
      },
    ],
    assets: [{ kind: "template", name: "t", team: "x", limits: { cpus: 1, memoryMb: 2, fixed: true } }],
  },
  events: [{ type: "sandbox.created", subject: "a", team: "", at: 1, detail: "" }],
  jobs: [{ nonce: "n", refusal: "" }],
};
const DOWN = {
  ...{ format: 1, inventoryDigest: "d", escrowDigest: "e", settings: { pollSeconds: 0, updateWindow: "" } },
  ...{ desired: { revision: 1, text: "" }, jobs: [{ nonce: "n", job: "e30=", signature: "s" }] },
};

function parseReport(bytes) {
  const { report } = parsePollUp(
    Buffer.concat([json(UP).subarray(0, -1), Buffer.from(',"report":'), bytes, Buffer.from("}")]),
  );
  const summary = checked(reportSummary, report, "the report");
  problemsIn(summary, []);
  return summary;
}

for (const [name, parse, sample] of [
  ["poll", parsePollUp, UP],
  ["report", parseReport, REPORT],
  ["answer to a poll", parsePollDown, DOWN],
]) {
  fuzz(
    `a damaged ${name} is refused in few words, or reads back the same`,
    { setUp: () => expect(parse(json(sample))).toEqual(sample) },
    [mutatedJson([sample])],
    async (_valid, bytes) => {
      const { value, error } = await outcome(() => parse(bytes));
      if (error) return expect(error.message.length).toBeLessThan(300);
      expect(json(parse(json(value)))).toEqual(json(value));
      // What a host says goes into a database, which takes neither. What is held is only counted.
      if (sample !== DOWN) expect(JSON.stringify({ ...value, held: [] })).not.toMatch(/(?<!\\)\\u(0000|d[89a-f])/);
    },
  );
}

const TEXTS = ["one", "two", "three", "four"];
const numbered = (kind, number, body = "") => Buffer.concat([Buffer.of(kind, 0, 0, 0, number), Buffer.from(body)]);
const FRAMES = [[1, "team"], [3, [0, 1, 0, 0]], ...TEXTS.map((text) => [2, text]), [4]].map(([kind, body], number) =>
  numbered(kind, number, body),
);

async function receive(frames) {
  const pipe = new Pipe("the hub", () => {});
  let text = "";
  pipe.on("data", (chunk) => {
    text += chunk;
  });
  pipe.write(Buffer.alloc(1 << 18));
  for (const frame of frames) pipe.receive(frame);
  await new Promise(setImmediate);
  const seen = { text, ended: pipe.readableEnded, code: pipe.errored?.code };
  pipe.destroy();
  return seen;
}

fuzz(
  "a pipe whose frames are lost, repeated or reordered gives a true beginning, and ends only when it is whole",
  { setUp: async () => expect(await receive(FRAMES)).toEqual({ text: TEXTS.join(""), ended: true }) },
  [fc.array(fc.tuple(fc.nat(6), fc.nat(1), fc.subarray(FRAMES, { maxLength: 1 })), { maxLength: 3 })],
  async (_valid, edits) => {
    const { text, ended } = await receive(
      edits.reduce((all, [at, lost, put]) => all.toSpliced(at, lost, ...put), FRAMES),
    );
    expect(text).toBe(TEXTS.join("").slice(0, ended ? undefined : text.length));
  },
);

fuzz(
  "a damaged frame costs at most its pipe, and no refusal is ever refused",
  {},
  [fc.nat(6), damage],
  async (at, harm) => {
    const frame = harm(FRAMES[at]);
    expect((await receive(FRAMES.with(at, frame))).code).toBeOneOf([undefined, "agent_unreachable"]);
    const refusal = refusalOf(frame);
    if (refusal) expect([refusalOf(refusal), greetingIn(refusal)]).toEqual([undefined, undefined]);
  },
);
