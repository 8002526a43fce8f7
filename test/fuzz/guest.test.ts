import { decode, encode } from "cborg";
import fc from "fast-check";
import { expect, it } from "vitest";
import { Guest } from "../../src/channel/guest.js";
import { connectInside } from "../../src/channel/tcp.js";
import { slices } from "../../src/wire/bytes.js";
import { decodeCbor } from "../../src/wire/cbor.js";
import { encodeFrame, FrameSplitter, isRefusal, openEnvelope, readMessage } from "../../src/wire/frames.js";
import { parseJson } from "../../src/wire/json.js";
import {
  decodeLifecycle,
  encodeLifecycle,
  guestRequest,
  guestResponse,
  hostRequest,
  hostResponse,
  readLifecycle,
} from "../../src/wire/lifecycle.js";
import { catalogue } from "../../src/wire/messages.js";
import { message, StandInGuest } from "../limits/stand-in-guest.js";
import { all } from "../support/agent.js";
import { frame } from "../support/raw-client.js";
import { chunkSize, fuzz, json, mutatedBytes, mutatedJson, mutatedValue, oddCbor, outcome } from "./mutate.js";
import { PAYLOADS } from "./samples.js";

const TYPES = Object.keys(PAYLOADS);
const anyType = fc.noBias(fc.constantFrom(...TYPES));

function read(chunks) {
  const seen = [];
  const splitter = new FrameSplitter({
    frame: (each) => {
      const envelope = openEnvelope(each);
      seen.push(isRefusal(envelope) ? envelope : readMessage(each, envelope));
    },
    badLength: (_id, refusal) => seen.push(refusal),
  });
  for (const chunk of chunks) splitter.push(chunk);
  return seen;
}

/** What follows a frame's header, damaged in its payload, in its envelope or as bytes. */
const bodies = Object.fromEntries(
  TYPES.map((t) => {
    const p = encode(PAYLOADS[t]);
    const wrapped = (payload) => encode({ v: 5, t, p: payload });
    const body = fc.oneof(
      { arbitrary: mutatedValue([PAYLOADS[t]], oddCbor).map((payload) => wrapped(encode(payload))), weight: 4 },
      mutatedBytes([p]).map(wrapped),
      mutatedValue([{ v: 5, t, p }], oddCbor).map((envelope) => encode(envelope)),
      mutatedBytes([wrapped(p)]),
    );
    return [t, body];
  }),
);

it("starts from a valid sample of every message", () => {
  expect(TYPES).toEqual(Object.keys(catalogue));
  expect(read(TYPES.map((type) => message(1, type)))).toMatchObject(TYPES.map((type) => ({ type })));
});

fuzz(
  "a damaged frame is refused in few words, or is a message that can be sent on unchanged",
  { runs: 600 },
  [anyType.chain((type) => bodies[type].map((body) => frame(1, catalogue[type].flags, body)))],
  (bytes) => {
    const [result, ...more] = read([bytes]);
    expect(more).toEqual([]);
    if (isRefusal(result)) expect(encodeFrame(1, "core.error", result).length).toBeLessThan(2048);
    else expect(read([encodeFrame(1, result.type, result.payload)])).toEqual([result]);
  },
);

fuzz(
  "a damaged stream of frames reads the same however it is cut",
  {},
  [
    mutatedBytes([Buffer.concat(["core.tcp.eof", "core.tcp.data", "hostler.credit"].map((t) => message(1, t)))]),
    chunkSize,
  ],
  (bytes, size) => expect(read(slices(bytes, size))).toEqual(read([bytes])),
);

fuzz(
  "damaged CBOR that we take is what the plain library reads",
  { runs: 500 },
  [mutatedBytes(Object.values(PAYLOADS).map((payload) => encode(payload)))],
  async (bytes) => {
    const { value, error } = await outcome(() => decodeCbor(bytes));
    if (error) return;
    const plain = decode(Uint8Array.from(bytes), { coerceUndefinedToNull: true, tags: { 64: (inner) => inner() } });
    expect(withFloatsOf(plain, value)).toEqual(plain);
  },
);

/** We read every float as one symbol. */
function withFloatsOf(plain, ours) {
  if (typeof ours === "symbol" && typeof plain === "number") return plain;
  if (Array.isArray(ours)) return ours.map((item, index) => withFloatsOf(plain?.[index], item));
  if (typeof ours !== "object" || ours === null || ours instanceof Uint8Array) return ours;
  return Object.fromEntries(Object.entries(ours).map(([key, item]) => [key, withFloatsOf(plain?.[key], item)]));
}

const COMMAND = { cmd: "true", args: [] };
const RUN = ["core.exec.started", "core.exec.stdout", "hostler.process.gap", "core.exec.stderr", "core.exec.exited"];
const [DONE, DATA] = ["core.fs.response", "core.fs.data"];
const never = new AbortController().signal;

/** A call, and what an honest guest says to each of its requests. */
const CALLS = [
  [({ commands }) => commands.collect(COMMAND, Buffer.from("in")), [RUN, ["core.exec.started", "hostler.credit"]]],
  [({ commands }) => all(commands.attach({ pid: 2 }, { follow: false })), [["core.exec.started"], RUN]],
  [({ commands }) => commands.start(COMMAND), [["core.exec.failed"]]],
  [({ commands }) => commands.list(), [["hostler.reply"]]],
  [({ lifecycle }) => lifecycle.checkpoint(never), [["hostler.reply"], ["hostler.reply"]]],
  [(guest) => all(guest.files().read("/a")), [[DONE], [DATA, DATA, DONE], [DONE]]],
  [(guest) => guest.files().write("/a", [Buffer.from("a")]), [[DONE], ["hostler.credit", DONE], [DONE]]],
  [(guest) => guest.files().list("/a", 2), [[DONE], [DONE], [DONE]]],
  [(guest) => guest.files().makeDirectory("/a"), [[DONE], [DONE], [DONE]]],
  [(guest) => all(guest.files().watch("/a", true)), [[DATA, DATA, DONE]]],
  [
    async ({ channel }) => all(await connectInside(channel, ["::1"], 80, never)),
    [["core.tcp.connected", "core.tcp.data", "core.tcp.eof", "core.tcp.closed"]],
  ],
];

const conversations = fc.noBias(fc.constantFrom(...CALLS)).chain(([call, replies]) => {
  const said = (type) =>
    fc.oneof(
      { arbitrary: fc.constant((id) => message(id, type)), weight: 8 },
      bodies[type].map((body) => (id) => frame(id, catalogue[type].flags, body)),
      fc.tuple(anyType, fc.boolean()).map(
        ([other, own]) =>
          (id) =>
            message(own ? id : 0, other),
      ),
    );
  return fc.tuple(fc.constant(call), fc.tuple(...replies.map((types) => fc.tuple(...types.map(said)))));
});

fuzz(
  "whatever a guest answers, a call ends with a result or an error of ours",
  {},
  [conversations],
  async ([call, replies]) => {
    const { guest, channel } = await StandInGuest.inMemory();
    const left = [...replies];
    channel.answer = async (body) => body;
    guest.on.request = (id) => guest.link.write(Buffer.concat(left.shift()?.map((say) => say(id)) ?? []));
    const ending = call(new Guest(channel)).then(
      () => "HostlerError",
      (error) => (error.name === "HostlerError" ? error.name : error),
    );
    // Then it hangs up, so that no call waits for what was left out.
    for (let turn = 0; turn < 8; turn++) await new Promise(setImmediate);
    guest.link.end();
    expect(await ending).toBe("HostlerError");
  },
);

const peer = { tenant_id: "t", pool_id: "p", instance_id: "i" };
const health = { healthy: true, detail: "fine", checked_at: "now" };
const report = { name: "a", status: { error: "no" }, last_checkpoint_at: null, state_size_bytes: 1, health };

for (const [name, samples] of Object.entries({
  guestRequest: [
    "Ping",
    { Wake: null },
    { SleepPrep: { drain_timeout_secs: 5 } },
    { CheckpointIntegrations: { integrations: ["a"] } },
  ],
  guestResponse: [
    { WorkerStatus: { status: "idle", last_busy_at: "then" } },
    { IntegrationStatusReport: { integrations: [report, { ...report, status: "active" }] } },
    { CheckpointResult: { success: false, failed: ["a"], detail: "why" } },
    { Error: { message: "no" } },
  ],
  hostRequest: [{ WakeInstance: peer }, { QueryInstanceStatus: peer }],
  hostResponse: [{ WakeResult: { success: true, detail: null } }, { InstanceStatus: { status: "on", guest_ip: null } }],
})) {
  const schema = { guestRequest, guestResponse, hostRequest, hostResponse }[name];
  const receive = async (chunks) => {
    const body = await readLifecycle(chunks);
    return body && decodeLifecycle(schema, body);
  };
  const framed = (body) => Buffer.concat([Buffer.of(0, body.length >> 16, body.length >> 8, body.length), body]);
  fuzz(
    `a damaged lifecycle ${name} is refused, or can be sent on unchanged`,
    { setUp: () => Promise.all(samples.map((sample) => receive([framed(json(sample))]))) },
    [fc.oneof(mutatedJson(samples).map(framed), mutatedBytes(samples.map((each) => framed(json(each))))), chunkSize],
    async (_valid, bytes, size) => {
      const { value, error } = await outcome(() => receive(slices(bytes, size)));
      expect(await outcome(() => receive([bytes]))).toEqual({ value, error });
      if (value) expect(await receive([encodeLifecycle(value)])).toEqual(value);
    },
  );
}

const depthOf = (value) =>
  typeof value === "object" && value ? 1 + Math.max(0, ...Object.values(value).map(depthOf)) : 0;
const misleading = fc.string({ unit: fc.constantFrom(...'[]{}",\\ é') });

fuzz(
  "JSON's depth is that of its value, whatever its texts hold",
  {},
  [
    fc.jsonValue({ stringUnit: fc.constantFrom(...'[]{}",\\') }),
    fc.array(misleading, { minLength: 58, maxLength: 66 }),
  ],
  async (inner, keys) => {
    const value = keys.reduce((held, key, index) => (index % 2 ? [key, held] : { [key]: held }), inner);
    const { error } = await outcome(() =>
      parseJson(Buffer.from(JSON.stringify(value, null, keys[0].length % 2)), "it"),
    );
    expect(error?.message).toBe(depthOf(value) > 64 ? "it nests more than 64 deep" : undefined);
  },
);
