import { execSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import * as fs from "node:fs";
import fc from "fast-check";
import { Header } from "tar";
import { expect, test } from "vitest";
import { archive, extract } from "../../src/files/archives.js";
import { memberParts } from "../../src/files/unpack.js";
import { bytes, fails, place, signal } from "./place.js";

test.each([
  ["zip", "zip -qry theirs.zip s", "unzip -q ours.zip -d x"],
  ["tar.gz", "tar czf theirs.tar.gz s", "mkdir x && tar xzf ours.tar.gz -C x"],
])("%s agrees with the real tools, and damage is noticed", async (ending, pack, unpack) => {
  const { jail, root, at } = place();
  const run = (command: string) => execSync(command, { cwd: root, env: { ...process.env, LC_ALL: "C.UTF-8" } });
  await jail.write(`s/é/${"n".repeat(150)}`, [randomBytes(700_001)]);
  await jail.write("s/run", bytes("#!"), { mode: 0o750 });
  run("mkdir s/none && touch s/empty && ln -s run s/link && ln s/run s/hard && chmod u+s s/run");
  run(pack);
  await extract(jail, { path: `theirs.${ending}` }, "y", signal);
  await extract(jail, { hostFile: at(`theirs.${ending}`) }, "y", signal);
  await archive(jail, ["s"], `ours.${ending}`, signal);
  run(`${unpack} && diff -r --no-dereference s x/s && diff -r --no-dereference s y/s`);
  for (const path of ["x/s/run", "y/s/run"]) expect(fs.statSync(at(path)).mode).toBe(0o100750);
  const whole = fs.readFileSync(at(`ours.${ending}`));
  for (const broken of [whole.subarray(0, 300_000), Buffer.from(whole).fill(0, 5000, 5100), Buffer.from("text")]) {
    await jail.write("broken", [broken]);
    await fails(extract(jail, { path: "broken" }, "z", signal), "invalid_request");
  }
});

test.each<ConstructorParameters<typeof Header>[0][]>([
  [{ path: "../f", type: "File" }],
  [{ path: "/f", type: "File" }],
  [{ path: "l", type: "SymbolicLink", linkpath: ".." }],
  [{ path: "l", type: "SymbolicLink", linkpath: "a/b/.." }],
  [{ path: "l", type: "Link", linkpath: "../f" }],
  [{ path: "planted/f", type: "File" }],
])("a tar with %j is refused", async (header) => {
  const { jail, root } = place();
  await jail.symlink("..", "into/planted");
  const tar = Buffer.alloc(1536);
  new Header({ size: 0, ...header }).encode(tar);
  await jail.write("t", [tar]);
  await fails(extract(jail, { path: "t" }, "into", signal), "forbidden");
  expect(fs.readdirSync(root).sort()).toEqual(["into", "t"]);
});

test("a zip's backslashes separate names, and its expansion is bounded", async () => {
  const { jail, root, at, text } = place();
  for (const name of ["a\\b", "..\\c"]) await jail.write(name, bytes("x"));
  execSync("zip -q good.zip a?b && zip -q bad.zip ..?c", { cwd: root });
  await extract(jail, { path: "good.zip" }, "into", signal);
  expect(await text("into/a/b")).toBe("x");
  await fails(extract(jail, { path: "bad.zip" }, "into", signal), "forbidden");
  const zip = fs.readFileSync(at("good.zip"));
  const index = zip.indexOf("PK\x01\x02");
  zip.writeUInt16LE(8, index + 10);
  zip.writeUInt32LE(2 ** 31, index + 24);
  await jail.write("bomb.zip", [zip]);
  await fails(extract(jail, { path: "bomb.zip" }, "into", signal), "limit_exceeded");
});

test("a member's name never climbs", () => {
  const names = fc.array(fc.constantFrom("a", "..", ".", "", "..a")).map((parts) => parts.join("/"));
  const property = fc.property(names, (name) => {
    if (name.startsWith("/") || name.split("/").includes("..")) expect(() => memberParts(name)).toThrow("outside");
    else expect(memberParts(name).every((part) => part.includes("a"))).toBe(true);
  });
  fc.assert(property, { seed: 2 });
});

test.each(["zip", "tar.gz"])("a %s that is cancelled or loses a file leaves nothing behind", async (ending) => {
  const { jail, root, at } = place();
  for (const name of ["s/a", "s/b"]) await jail.write(name, [randomBytes(1_000_000)]);
  const read = jail.read.bind(jail);
  const stop = new AbortController();
  jail.read = (path) => {
    if (path === "s/b" && stop.signal.aborted) fs.rmSync(at(path));
    if (path === "s/b") stop.abort();
    return read(path);
  };
  await fails(archive(jail, ["s"], `t.${ending}`, stop.signal), "cancelled");
  await fails(archive(jail, ["s"], `t.${ending}`, signal), "not_found");
  expect(fs.readdirSync(root)).toEqual(["s"]);
});
