import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import fc from "fast-check";
import { expect } from "vitest";
import { CreateRequestSchema } from "../../src/wire/gen/hostler/v1/sandbox_pb.js";
import { requireBoundedMessage } from "../../src/wire/protobuf.js";
import { fuzz, mutatedBytes, outcome } from "./mutate.js";

const MOST = 20;
const encode = (fields) => toBinary(CreateRequestSchema, create(CreateRequestSchema, fields));
const named = (count, value) => Object.fromEntries(Array.from({ length: count }, (_, index) => [`k${index}`, value]));

const SAMPLES = [3, 12, 40].flatMap((count) => [
  encode({ name: "n", limits: { cpus: 0.5, memoryMb: 300 }, mounts: Array(count).fill({ readOnly: true }) }),
  encode({ ephemeral: true, labels: named(count, "v"), publish: Array(count).fill("") }),
  encode({ secrets: named(count, { source: { case: "value", value: "s" } }) }),
  // Text that would be many mounts, if damage made it count as fields.
  encode({ workdir: "R\0".repeat(count), mounts: [{ source: "R\0".repeat(count) }] }),
]);

fuzz(
  "passes no message that decodes to more than its bound",
  { runs: 2000 },
  [mutatedBytes(SAMPLES)],
  async (bytes) => {
    if ((await outcome(() => requireBoundedMessage(CreateRequestSchema, bytes, MOST))).error) return;
    const decoded = await Promise.resolve(bytes)
      .then(() => fromBinary(CreateRequestSchema, bytes))
      .catch(() => create(CreateRequestSchema));
    const { mounts, publish, labels, secrets, $unknown = [] } = decoded;
    const items = [mounts, publish, $unknown, Object.keys(labels), Object.keys(secrets)].flat();
    expect(items.length).toBeLessThanOrEqual(MOST);
  },
);

fuzz(
  "counts a list's items, and not a text's bytes",
  {},
  [fc.nat(2 * MOST), fc.string({ minLength: MOST })],
  async (count, name) => {
    const bytes = encode({ name, mounts: Array(count).fill({}) });
    const { error } = await outcome(() => requireBoundedMessage(CreateRequestSchema, bytes, MOST));
    expect(error?.code).toBe(count + 1 > MOST ? "limit_exceeded" : undefined);
  },
);
