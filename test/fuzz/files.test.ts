import * as fs from "node:fs";
import { join, resolve } from "node:path";
import { buffer } from "node:stream/consumers";
import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { Header, Pax } from "tar";
import { expect } from "vitest";
import yazl from "yazl";
import { partsOf } from "../../src/doors/e2b/envd/multipart.js";
import { extract } from "../../src/files/archives.js";
import { slices } from "../../src/wire/bytes.js";
import { place, signal } from "../files/place.js";
import { chunkSize, damage, fuzz, mutatedBytes, outcome } from "./mutate.js";

const plain = fc.constantFrom("a", "b", "l");
const odd = fc.constantFrom("..", ".", "", "planted", "beside", "c:", "\\", "..\\", "é", " ", "n".repeat(300));
const path = fc
  .array(fc.oneof({ arbitrary: plain, weight: 4 }, fc.constant(".."), odd), { minLength: 1, maxLength: 3 })
  .map((names) => names.join("/"));
const member = fc.record({
  path: fc.oneof(plain, path),
  type: fc.constantFrom("File", "Directory", "SymbolicLink", "SymbolicLink", "Link", "FIFO"),
  linkpath: path,
  mode: fc.constantFrom(0o644, 0o6755, 0),
});
const members = fc.array(member, { minLength: 1, maxLength: 5 });
const CONTENT = Buffer.from("content");
const TYPE_BITS = { File: 0o100000, Directory: 0o040000, SymbolicLink: 0o120000, Link: 0o100000, FIFO: 0o010000 };

/** `harm` changes each header before its checksum is made, so that the damage gets past that. */
function tarOf(entries, harm = (block) => block) {
  const blocks = entries.flatMap(({ path, type, linkpath, mode }) => {
    const fields = { path, size: type === "File" ? CONTENT.length : 0, ...(/Link/.test(type) && { linkpath }) };
    const header = Buffer.alloc(512);
    const needsPax = new Header({ ...fields, type, mode, mtime: new Date(1e12) }).encode(header);
    // The numbers, the type and the start of the link.
    header.set(harm(Buffer.from(header.subarray(100, 165))).subarray(0, 65), 100);
    const sum = header.fill(" ", 148, 156).reduce((total, byte) => total + byte, 0);
    header.write(`${sum.toString(8).padStart(6, "0")}\0`, 148);
    return [needsPax ? new Pax(fields).encode() : [], header, fields.size ? Buffer.concat([CONTENT], 512) : []].flat();
  });
  return Buffer.concat([...blocks, Buffer.alloc(1024)]);
}

/** yazl refuses a bad name, so each is put in afterwards, over a harmless one of its length. */
async function zipOf(entries) {
  const zip = new yazl.ZipFile();
  const names = entries.map(({ path }) => Buffer.from(path || "."));
  for (const [index, { type, linkpath, mode }] of entries.entries()) {
    const options = { mode: TYPE_BITS[type] | mode, mtime: new Date(1e12), compress: index % 2 === 0 };
    zip.addBuffer(type === "SymbolicLink" ? Buffer.from(linkpath) : CONTENT, "x".repeat(names[index].length), options);
  }
  zip.end();
  const bytes = await buffer(zip.outputStream);
  let at = bytes.readUInt32LE(bytes.length - 6);
  for (const name of names) {
    name.copy(bytes, at + 46);
    at += 46 + name.length + bytes.readUInt16LE(at + 30);
  }
  return bytes;
}

function walk(folder) {
  return fs.readdirSync(folder, { withFileTypes: true }).flatMap((entry) => {
    const found = join(folder, entry.name);
    return entry.isDirectory() ? [found, ...walk(found)] : found;
  });
}

/** Into a folder with a link that leads out of it, though not out of the jail, which would hide a fault. */
async function staysInItsFolder({ jail, root, top, at }, bytes) {
  for (const name of fs.readdirSync(root)) fs.rmSync(at(name), { recursive: true });
  for (const name of ["into", "beside"]) fs.mkdirSync(at(name));
  fs.symlinkSync("../beside", at("into/planted"));
  fs.writeFileSync(join(top, "archive"), bytes);
  await outcome(() => extract(jail, { hostFile: join(top, "archive") }, "into", signal));
  expect([fs.readdirSync(root).sort(), fs.readdirSync(at("beside"))]).toEqual([["beside", "into"], []]);
  for (const made of walk(at("into"))) {
    const stats = fs.lstatSync(made);
    expect([stats.mode & 0o6000, stats.isFIFO()]).toEqual([0, false]);
    if (!stats.isSymbolicLink() || made === at("into/planted")) continue;
    expect(`${resolve(made, "..", fs.readlinkSync(made))}/`).toContain(at("into/"));
  }
}

const SOUND = [
  { path: "a", type: "Directory", mode: 0o755 },
  { path: `a/${"é".repeat(60)}`, type: "File", mode: 0o644 },
  { path: "a/l", type: "SymbolicLink", linkpath: "../b", mode: 0o777 },
  { path: "b", type: "File", mode: 0o600 },
];
const options = { runs: 30, setUp: place };

fuzz("a tar of any names and links stays in its folder", options, [members], (where, entries) =>
  staysInItsFolder(where, tarOf(entries)),
);
fuzz("a zip of any names and links stays in its folder", options, [members], async (where, entries) =>
  staysInItsFolder(where, await zipOf(entries)),
);
fuzz("a tar whose headers lie stays in its folder", options, [fc.subarray(SOUND), damage], (where, entries, harm) =>
  staysInItsFolder(where, tarOf(entries, harm)),
);
fuzz(
  "a damaged zip or tar.gz stays in its folder",
  options,
  [fc.constantFrom("zip", "zip", "inside", "outside"), damage],
  async (where, kind, harm) => {
    if (kind === "zip") return staysInItsFolder(where, harm(await zipOf(SOUND)));
    return staysInItsFolder(where, kind === "inside" ? gzipSync(harm(tarOf(SOUND))) : harm(gzipSync(tarOf(SOUND))));
  },
);

const FORM = [
  "preamble",
  "--edge",
  'Content-Disposition: form-data; name="file"; filename="a/b \\"c%22.txt"',
  "Content-Type: text/plain",
  "",
  "one\r\n--edg",
  "--edge",
  "content-disposition: form-data; name=other",
  "",
  "",
  "--edge--",
].join("\r\n");
const TYPE = 'multipart/form-data; charset=utf-8; boundary="edge"';

async function readForm(type, chunks) {
  const parts = [];
  for await (const { name, filename, content } of partsOf(
    type,
    (async function* () {
      yield* chunks;
    })(),
  ))
    parts.push([name, filename, (await buffer(content)).toString("latin1")]);
  return parts;
}

fuzz(
  "a damaged form reads the same however it is cut, and no part holds a boundary",
  {
    setUp: async () =>
      expect(await readForm(TYPE, [Buffer.from(FORM)])).toEqual([
        ["file", 'a/b "c".txt', "one\r\n--edg"],
        ["other", undefined, ""],
      ]),
  },
  [
    fc.oneof({ arbitrary: fc.constant(TYPE), weight: 5 }, mutatedBytes([TYPE]).map(String)),
    mutatedBytes([FORM]),
    chunkSize,
  ],
  async (_valid, type, bytes, size) => {
    const whole = await outcome(() => readForm(type, [bytes]));
    expect(await outcome(() => readForm(type, slices(bytes, size)))).toEqual(whole);
    if (type === TYPE) for (const [, , content] of whole.value ?? []) expect(content).not.toContain("\r\n--edge");
  },
);
