// Damage to valid inputs. `HOSTLER_FUZZ_SEED=7 npm test -- test/fuzz` makes a long run with that seed.
import fc from "fast-check";
import { expect, it } from "vitest";

const SEED = process.env.HOSTLER_FUZZ_SEED;
const LONG = { times: 200, mostMs: 20_000 };

/** A test that `check` holds for the values of `arbitraries`. It gets the test's own `setUp()` first, if there is one. */
export function fuzz(name, { runs = 200, setUp }, arbitraries, check) {
  it(name, async () => {
    const given = setUp ? [await setUp()] : [];
    const property = fc.asyncProperty(...arbitraries, async (...values) => void (await check(...given, ...values)));
    await fc.assert(
      property,
      SEED
        ? { seed: Number(SEED), numRuns: LONG.times * runs, interruptAfterTimeLimit: LONG.mostMs }
        : { seed: 20_261_223, numRuns: runs },
    );
  });
}

/** `{ value }`, or `{ error }` if that is a refusal of ours. Any other failure fails the test. */
export async function outcome(work) {
  try {
    return { value: await work() };
  } catch (error) {
    if (error?.name !== "HostlerError" || error.code === "internal_error") throw error;
    expect(error.message).not.toBe("");
    return { error };
  }
}

const EDGES = [0, 1, 23, 24, 127, 128, 255, 256, 0x7fff, 0xffff, 0x1_0000, 2 ** 31 - 1, 2 ** 31, 2 ** 32 - 1];
const TEXTS = ["", " ", ".", "..", "/", "\0", "\n", "\ud800", "é😀", "__proto__", "constructor", "x".repeat(6000)];

export const oddJson = fc.oneof(
  fc.constantFrom(...EDGES, -1, -(2 ** 31), 2 ** 32, 2 ** 53 - 1, 1 - 2 ** 53, 1e300, 0.5),
  fc.constantFrom(...TEXTS),
  fc.constantFrom(null, true, false, [], {}, [null], [[]], JSON.parse('{"__proto__":{"ok":true}}')),
  fc.jsonValue({ maxDepth: 2 }),
);
export const oddCbor = fc.oneof(
  { arbitrary: oddJson, weight: 4 },
  fc.constantFrom(2n ** 64n - 1n, -(2n ** 64n), Number.NaN, new Uint8Array(), new Map([[1, 2]])),
  fc.uint8Array(),
);

const isBranch = (node) => Array.isArray(node) || node?.constructor === Object;

function placesIn(node) {
  return isBranch(node) ? Object.keys(node).flatMap((key) => [[node, key], ...placesIn(node[key])]) : [];
}

function put(parent, key, value) {
  Object.defineProperty(parent, key, { value, enumerable: true, writable: true, configurable: true });
}

const valueEdits = {
  replace: (parent, key, odd) => put(parent, key, odd),
  // These keep the type, and so get past the first check.
  stretch: (parent, key, odd, pick) => {
    const old = parent[key];
    if (typeof old === "number") put(parent, key, typeof odd === "number" ? odd : EDGES[pick % EDGES.length]);
    if (typeof old === "boolean") put(parent, key, !old);
    if (typeof old !== "string") return;
    const at = pick % (old.length + 1);
    put(parent, key, old.slice(0, at) + TEXTS[pick % TEXTS.length] + old.slice(at));
  },
  remove: (parent, key) => (Array.isArray(parent) ? parent.splice(key, 1) : delete parent[key]),
  wrap: (parent, key) => put(parent, key, [parent[key]]),
  add: (parent, key, odd, pick) =>
    Array.isArray(parent) ? parent.push(structuredClone(parent[key])) : put(parent, TEXTS[pick % TEXTS.length], odd),
  borrow: (parent, key, _odd, pick, places) => {
    const [other, otherKey] = places[pick % places.length];
    put(parent, key, structuredClone(other[otherKey]));
  },
};

/** Evenly spread. fast-check's own numbers favour their ends, which would spare the middle of an input. */
const anywhere = fc.noBias(fc.nat());

/** One of `samples`, with a few of its nodes changed. */
export function mutatedValue(samples, odd = oddJson) {
  const kind = fc.constantFrom("stretch", "stretch", ...Object.keys(valueEdits));
  const edits = fc.array(fc.tuple(kind, anywhere, odd, anywhere), { minLength: 1, maxLength: 3 });
  return fc.tuple(fc.noBias(fc.constantFrom(...samples)), edits).map(([sample, chosen]) => {
    const top = { value: structuredClone(sample) };
    for (const [name, at, value, pick] of chosen) {
      const places = placesIn(top);
      if (places.length > 0) valueEdits[name](...places[at % places.length], structuredClone(value), pick, places);
    }
    return top.value ?? null;
  });
}

const spliced = (bytes, at, length, part) => Buffer.concat([bytes.subarray(0, at), part, bytes.subarray(at + length)]);

function edge(pick, width) {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32LE(EDGES[pick % EDGES.length]);
  return bytes.subarray(0, width);
}

const byteEdits = [
  (bytes, at, pick) => spliced(bytes, at, 1, Buffer.of(bytes[at] ^ (1 << (pick % 8)))),
  (bytes, at, pick) => spliced(bytes, at, 1, Buffer.of(bytes[at] + (pick % 2 ? 1 : -1))),
  (bytes, at, pick) => spliced(bytes, at, 1, Buffer.of(pick)),
  (bytes, at, pick) => spliced(bytes, at, 0, Buffer.of(pick)),
  (bytes, at, pick) => spliced(bytes, at, 1 + (pick % 8), Buffer.of()),
  (bytes, at, pick) => spliced(bytes, at, 0, bytes.subarray(pick % bytes.length).subarray(0, 1 + (pick % 61))),
  (bytes, at) => bytes.subarray(0, at),
  // Lengths that lie.
  ...[2, 4].flatMap((width) => [
    (bytes, at, pick) => spliced(bytes, at, width, edge(pick, width)),
    (bytes, at, pick) => spliced(bytes, at, width, edge(pick, width).reverse()),
  ]),
];

/** Gives a function that changes a few places of its bytes. */
export const damage = fc
  .array(fc.tuple(fc.nat(byteEdits.length - 1), anywhere, anywhere), { minLength: 1, maxLength: 3 })
  .map(
    (edits) => (sample) =>
      edits.reduce((bytes, [kind, at, pick]) => byteEdits[kind](bytes, at % (bytes.length || 1), pick), sample),
  );

export function mutatedBytes(samples) {
  return fc.tuple(fc.noBias(fc.constantFrom(...samples)), damage).map(([sample, harm]) => harm(Buffer.from(sample)));
}

export const json = (value) => Buffer.from(JSON.stringify(value));

/** The text of one of `samples`, damaged as a value or as bytes. */
export function mutatedJson(samples) {
  return fc.oneof({ arbitrary: mutatedValue(samples).map(json), weight: 3 }, mutatedBytes(samples.map(json)));
}

export const chunkSize = fc.integer({ min: 1, max: 70 });
