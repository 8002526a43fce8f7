import fc from "fast-check";
import { expect, it } from "vitest";
import { formatJob, JOB_OPERATIONS, parseJob } from "../../src/wire/job.js";
import { parsePublicKey, verifySignature } from "../../src/wire/minisign.js";
import { generateKeyPair, openSecretKey, sign } from "../../src/wire/minisign-secret.js";
import { damage, fuzz, json, mutatedBytes, mutatedJson, outcome } from "./mutate.js";

const JOBS = Object.entries(JOB_OPERATIONS).map(([operation, { takes }]) => ({
  ...{ format: 1, operation, host: "h", target: "t", incarnation: "i", nonce: "12345678" },
  ...{ arguments: Object.fromEntries(takes.map((name) => [name, "true"])), expires: "2030-01-31T12:00:00.5+01:00" },
}));
const wide = (job) => Buffer.from(`\ufeff${JSON.stringify(job)}`, "utf16le");

fuzz(
  "a damaged job is refused, or says only what its operation takes and reads back the same",
  { runs: 500, setUp: () => expect(JOBS.map((job) => parseJob(json(job)))).toEqual(JOBS) },
  [fc.oneof({ arbitrary: mutatedJson(JOBS), weight: 4 }, mutatedBytes(JOBS.map(wide)))],
  async (_valid, bytes) => {
    const { value: job, error } = await outcome(() => parseJob(bytes));
    if (error) return expect(error.message.length).toBeLessThan(1000);
    expect(Object.keys(job).sort()).toEqual(Object.keys(JOBS[0]).sort());
    expect(JOB_OPERATIONS[job.operation].takes).toEqual(expect.arrayContaining(Object.keys(job.arguments)));
    expect(parseJob(Buffer.from(formatJob(job)))).toEqual(job);
    expect(new Date(job.expires.slice(0, 10)).toISOString().slice(0, 10)).toBe(job.expires.slice(0, 10));
  },
);

it("refuses an expiry on a day that the calendar lacks", () =>
  expect(() => parseJob(json({ ...JOBS[0], expires: "2030-11-31T12:00:00Z" }))).toThrow('needs "expires"'));

const { publicKey: PUBLIC, secretKey: SECRET } = generateKeyPair(undefined);
const MESSAGE = json(JOBS[0]);
const SIGNATURE = sign(openSecretKey(SECRET, undefined), MESSAGE, "file:job.json");

/** Damages the text, or what one of its lines of base64 holds. */
function mutatedFile(text) {
  const lines = text.trimEnd().split("\n");
  const inside = fc.tuple(fc.constantFrom(1, lines.length - 1), damage);
  return fc.oneof(
    mutatedBytes([text]).map(String),
    inside.map(([at, harm]) => lines.with(at, harm(Buffer.from(lines[at], "base64")).toString("base64")).join("\n")),
  );
}

/** All but the untrusted comment and white space. */
const substance = (text) => text.replace(/^\s*untrusted comment:[^\r\n]*/, "").replace(/\s/g, "");

fuzz("a signature holds only if all that it says is whole", {}, [mutatedFile(SIGNATURE)], async (text) => {
  const { value } = await outcome(() => verifySignature(parsePublicKey(PUBLIC), MESSAGE, text));
  if (value) expect([value.trustedComment, substance(text)]).toEqual(["file:job.json", substance(SIGNATURE)]);
});

fuzz("a damaged public key accepts nothing", {}, [mutatedFile(PUBLIC)], async (text) => {
  const { value } = await outcome(() => verifySignature(parsePublicKey(text), MESSAGE, SIGNATURE));
  if (value) expect(substance(text)).toBe(substance(PUBLIC));
});

fuzz(
  "a damaged secret key is refused unquoted, or is still that key",
  { runs: 100 },
  [mutatedFile(SECRET)],
  async (text) => {
    const { value, error } = await outcome(() => openSecretKey(text, undefined));
    if (error) expect(error.message).not.toMatch(/[\w+/]{30}/);
    else expect(value.key.equals(openSecretKey(SECRET, undefined).key)).toBe(true);
  },
);

it.each([
  ["1", /needs "format" as a number/],
  [2, /upgrade the agent/],
])("tells a mistyped format from a newer one: %j", (format, message) => {
  expect(() => parseJob(Buffer.from(JSON.stringify({ format })))).toThrow(message);
});
