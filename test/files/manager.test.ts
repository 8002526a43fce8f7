import * as fs from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { decode, detectEncoding, encode } from "../../src/files/encodings.js";
import { manageFiles } from "../../src/files/manager.js";
import { limits } from "../../src/wire/limits.js";
import { fails, place, signal } from "./place.js";

function panel() {
  const world = place();
  return { ...world, ask: (request: unknown) => manageFiles(world.jail, request, signal) };
}

test("the plain operations", async () => {
  const { ask, text, jail, at } = panel();
  await ask({ op: "mkdir", path: "a" });
  await ask({ op: "mkfile", path: "a", name: "e" });
  await ask({ op: "write", path: "a/f", content: "x" });
  await ask({ op: "copy", path: "a", dest: "b" });
  await ask({ op: "rename", path: "b/f", name: "g" });
  await ask({ op: "move", path: "b/g", dest: "a" });
  await ask({ op: "archive", path: "a", dest: "a.tar.gz" });
  await ask({ op: "extract", path: "a.tar.gz", dest: "c" });
  await ask({ op: "delete", path: "b" });
  expect(await text("c/a/g")).toBe("x");
  expect(await ask({ op: "list", path: "c" })).toMatchObject({ entries: [{ name: "a", path: "c/a", is_dir: true }] });
  await jail.symlink("a", "l");
  await fails(ask({ op: "mkfile", path: "a/f" }), "conflict");
  for (const op of ["rename", "move", "copy"]) {
    await fails(ask({ op, path: "a/f", dest: "a/g" }), "conflict");
    for (const dest of ["a/in", "l/in"]) await fails(ask({ op, path: "a", dest }), "invalid_request");
  }
  expect(fs.readdirSync(at("a")).sort()).toEqual(["e", "f", "g"]);
  for (const bad of [null, { op: "write", path: "a/f" }, { op: "toString" }, { op: "delete", path: "/" }]) {
    await fails(ask(bad), "invalid_request");
  }
  await fails(ask({ op: "read", path: "../x" }), "forbidden");
  await ask({ op: "write", path: "big", content: "x".repeat(limits.managedFileBytes) });
  await ask({ op: "read", path: "big" });
  fs.appendFileSync(at("big"), "x");
  await fails(ask({ op: "read", path: "big" }), "limit_exceeded");
});

test("VueFinder's forms", async () => {
  const { ask, text } = panel();
  const path = "local://";
  await ask({ func: "fm_create_folder", path, name: "d" });
  await ask({ op: "fm_create_file", path, name: "a.cfg" });
  await ask({ op: "fm_save", path: "local://a.cfg", content: "x" });
  await ask({ op: "fm_upload", path, name: "u", content: "aGk=" });
  await ask({ op: "fm_copy", path, sources: ["local://a.cfg"], destination: "local://d" });
  await ask({ op: "fm_move", path, sources: ["local://u"], destination: "local://d" });
  await ask({ op: "fm_rename", path, item: "local://d/u", name: "v" });
  await ask({ op: "fm_archive", path, items: [{ path: "local://d", type: "dir" }], name: "p" });
  await ask({ op: "fm_unarchive", path, item: "local://p.zip" });
  await ask({ op: "fm_delete", path, items: [{ path: "local://d" }] });
  expect(await text("p/d/v")).toBe("hi");
  expect(await ask({ op: "fm_download", path: "local://p/d/v" })).toMatchObject({ content: "aGk=" });
  expect(await ask({ op: "fm_search", path, filter: "CFG", deep: "true" })).toMatchObject({
    dirname: path,
    files: [{ dir: path, type: "file", file_size: 1 }, { path: "local://p/d/a.cfg" }],
  });
});

test.each(["utf-8-bom", "utf-16le", "utf-16le-bom", "utf-16be", "utf-16be-bom", "latin1"] as const)(
  "%s survives a panel that knows nothing of encodings",
  async (encoding) => {
    const { ask, jail, at } = panel();
    await jail.write("f", [encode("[é]\r\na=1\r\n", encoding)]);
    expect(await ask({ op: "read", path: "f" })).toMatchObject({ content: "[é]\r\na=1\r\n", encoding });
    await ask({ op: "write", path: "f", content: "[é]\r\na=2\r\n" });
    await fails(ask({ op: "write", path: "f", content: encoding === "latin1" ? "€" : "\ud800" }), "invalid_request");
    expect(fs.readFileSync(at("f"))).toEqual(encode("[é]\r\na=2\r\n", encoding));
  },
);

test("any bytes come back unchanged", () => {
  const marks = fc.constantFrom("", "fffe", "feff", "efbbbf", "efbbbfefbbbf", "fffefffe");
  const body = fc.array(fc.constantFrom(0, 0x41, 0x0d, 0xd8, 0xdc, 0xc3, 0xa9, 0xff));
  const property = fc.property(marks, body, (mark, rest) => {
    const bytes = Buffer.concat([Buffer.from(mark, "hex"), Buffer.from(rest)]);
    const encoding = detectEncoding(bytes);
    return encode(decode(bytes, encoding), encoding).equals(bytes);
  });
  fc.assert(property, { seed: 3, numRuns: 3000 });
});
