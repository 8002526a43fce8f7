import { decode, encode } from "cborg";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { decodeCbor } from "../../src/wire/cbor.js";
import {
  encodeDataHead,
  encodeFrame,
  FrameSplitter,
  isRefusal,
  openEnvelope,
  readMessage,
} from "../../src/wire/frames.js";
import { catalogue } from "../../src/wire/messages.js";
import { MarkSeeker } from "../../src/wire/serial-sync.js";
import { decodeText } from "../../src/wire/text.js";

fc.configureGlobal({ seed: 20_261_221, numRuns: 300 });

function split(bytes, cuts) {
  const points = [0, ...cuts.map((cut) => cut % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
  return points.slice(1).map((end, index) => bytes.subarray(points[index], end));
}

function parse(chunks) {
  const seen = [];
  const splitter = new FrameSplitter({
    frame: (frame) => {
      const envelope = openEnvelope(frame);
      seen.push({ id: frame.id, ...(isRefusal(envelope) ? envelope : readMessage(frame, envelope)) });
    },
    badLength: (id, { kind }) => seen.push({ id, kind }),
  });
  for (const chunk of chunks) splitter.push(chunk);
  return seen;
}

describe("frames", () => {
  it("have the 27 types of generation 5, with their flags and generations", () => {
    const core = Object.entries(catalogue).filter(([type]) => type.startsWith("core."));
    const having = (test) =>
      core
        .filter(([, facts]) => test(facts))
        .map(([type]) => type.slice(5))
        .sort()
        .join(" ");
    expect(core).toHaveLength(27);
    expect(having(({ flags }) => flags === 1)).toBe("error exec.exited exec.failed fs.response tcp.closed tcp.failed");
    expect(having(({ flags }) => flags === 2)).toBe("exec.request fs.request tcp.connect");
    expect(having(({ flags }) => flags === 4)).toBe("shutdown");
    expect([2, 4, 5].map((n) => core.filter(([, { generation }]) => generation === n).length)).toEqual([3, 7, 1]);
  });

  it("are these bytes", () => {
    const type = Buffer.from("core.clock.sync").toString("hex");
    const payload = `a16f${Buffer.from("unix_time_nanos").toString("hex")}1b0000000100000000`;
    const frame = encodeFrame(7, "core.clock.sync", { unix_time_nanos: 2 ** 32 });
    expect(frame.toString("hex")).toBe(`000000390000000700a361760561746f${type}6170581a${payload}`);
  });

  it("come out as they went in, however the stream is cut", () => {
    const sized = fc.constantFrom(0, 1, 23, 24, 255, 256, 65_535, 65_536).map((size) => Buffer.alloc(size, size));
    fc.assert(
      fc.property(fc.array(fc.tuple(fc.nat(), sized), { maxLength: 5 }), fc.array(fc.nat()), (frames, cuts) => {
        const bytes = Buffer.concat(
          frames.flatMap(([id, data]) => [encodeDataHead(id, "core.fs.data", data.length), data]),
        );
        expect(bytes.equals(Buffer.concat(frames.map(([id, data]) => encodeFrame(id, "core.fs.data", { data }))))).toBe(
          true,
        );
        const seen = parse(split(bytes, cuts));
        expect(
          seen.map(({ id, payload }, index) => id === frames[index][0] && frames[index][1].equals(payload.data)),
        ).toEqual(frames.map(() => true));
      }),
    );
  });

  it("never throw, whichever byte is damaged, and the next frame still arrives", () => {
    const good = encodeFrame(1, "core.exec.request", {
      cmd: "ls",
      args: ["-l"],
      rlimits: [{ resource: "as", soft: 1, hard: 2n ** 63n }],
    });
    fc.assert(
      fc.property(fc.integer({ min: 4, max: good.length - 1 }), fc.nat(255), (at, byte) => {
        const damaged = Buffer.from(good).fill(byte, at, at + 1);
        expect(parse([damaged, good])).toMatchObject([{}, { type: "core.exec.request" }]);
      }),
    );
  });

  it("skip one that is too long without holding it", () => {
    const head = Buffer.from([0, 0x50, 0, 0, 0, 0, 0, 9, 0]);
    const next = encodeFrame(1, "core.tcp.eof", {});
    expect(parse([head, Buffer.alloc(0x500000 - 5), next])).toMatchObject([
      { id: 9, kind: "malformed_message" },
      { type: "core.tcp.eof" },
    ]);
  });
});

describe("CBOR", () => {
  it("reads what the plain library does", () => {
    const { value } = fc.letrec((tie) => ({
      value: fc.oneof(
        { maxDepth: 4 },
        fc.integer(),
        fc.string(),
        fc.uint8Array({ maxLength: 400, size: "max" }),
        fc.array(tie("value")),
        fc.dictionary(fc.string(), tie("value")),
      ),
    }));
    fc.assert(fc.property(value, (item) => void expect(decodeCbor(encode(item))).toEqual(decode(encode(item)))));
  });

  it.each([
    ["arrays", [0x81], []],
    ["indefinite arrays", [0x9f], [0xff]],
    ["maps", [0xa1, 0x60], []],
    ["tags", [0xd8, 64], []],
  ])("takes %s 64 deep, and no deeper", (_, open, close) => {
    const nested = (depth) => Buffer.from([...Array(depth).fill(open).flat(), 0, ...Array(depth).fill(close).flat()]);
    expect(() => decodeCbor(nested(64))).not.toThrow();
    expect(() => decodeCbor(nested(65))).toThrow(/deeper than 64/);
  });
});

it("finds a serial mark wherever the stream is cut", () => {
  const mark = "0123456789abcdef".repeat(2);
  fc.assert(
    fc.property(fc.uint8Array(), fc.nat(31), fc.uint8Array(), fc.array(fc.nat()), (junk, decoy, after, cuts) => {
      const chunks = split(Buffer.concat([junk, Buffer.from(`${mark.slice(0, decoy)}\n${mark}`), after]), cuts);
      const seeker = new MarkSeeker(mark);
      let rest;
      while (!rest) rest = seeker.push(chunks.shift());
      expect(Buffer.concat([rest, ...chunks])).toEqual(Buffer.from(after));
    }),
  );
});

describe("text", () => {
  const content = "a = 'é'\r\nb\r";
  it.each([
    ["UTF-8", Buffer.from(content)],
    ["UTF-8 with a mark", Buffer.from(`\ufeff${content}`)],
    ["UTF-16", Buffer.from(content, "utf16le")],
    ["UTF-16 with a mark", Buffer.from(`\ufeff${content}`, "utf16le")],
    ["big-endian UTF-16", Buffer.from(`\ufeff${content}`, "utf16le").swap16()],
  ])("reads %s", (_, bytes) => expect(decodeText(bytes, "f")).toBe("a = 'é'\nb\n"));

  it("does not guess a code page", () =>
    expect(() => decodeText(Buffer.from("a\né", "latin1"), "f")).toThrow(/^f:2: .*save the file as UTF-8/));
});
