import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import * as fs from "node:fs";
import { posix } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { Jail } from "../../src/files/jail.js";
import { partsOf, relativePath } from "../../src/files/paths.js";
import { bytes, fails, place } from "./place.js";

test("paths normalise as POSIX does, or are refused", () => {
  const paths = fc.array(fc.constantFrom("a", "..", ".", "", "...", "b\\..")).map((parts) => parts.join("/"));
  const property = fc.property(paths, (path) => {
    const normal = posix.normalize(`./${path}/.`);
    if (/^\.\.(\/|$)/.test(normal)) expect(() => partsOf(path)).toThrow("leads outside");
    else expect(relativePath(path)).toBe(normal);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test("links work inside and are refused where they lead out", async () => {
  const { jail, at, outside, text } = place();
  await jail.write("/a/f", bytes("one"));
  await jail.symlink("a/f", "near");
  await jail.symlink(at("a"), "absolute");
  await jail.symlink(outside, "out");
  await jail.symlink("../outside/secret", "up");
  await jail.symlink("loop", "loop");
  await jail.write("near", bytes("two"));
  expect(await text("absolute/f")).toBe("two");
  expect(await jail.stat("near")).toMatchObject({ link: "a/f", resolved: { path: "/a/f", kind: "file" } });
  expect((await jail.stat("out")).resolved).toBeUndefined();
  expect((await jail.list("/", 2)).map(({ path }) => path).join()).toBe("/a,/a/f,/absolute,/loop,/near,/out,/up");
  for (const path of ["out/secret", "up", "../outside/secret"]) {
    await fails(text(path), "forbidden");
    await fails(jail.write(path, bytes("x")), "forbidden");
    await fails(jail.setAttributes(path, { mode: 0o777 }), "forbidden");
  }
  await fails(text("loop"), "invalid_request");
  await jail.remove("out/");
});

test("the root, pipes and missing things have clear errors", async () => {
  const { jail, at, text } = place();
  execFileSync("mkfifo", [at("pipe")]);
  await fails(text("pipe"), "invalid_request");
  await fails(jail.write("pipe", [], { append: true }), "invalid_request");
  await fails(jail.remove("a/.."), "invalid_request");
  await fails(jail.rename("/", "b"), "invalid_request");
  await fails(jail.rename("none", "b/c"), "not_found");
  await fails(new Jail(at("none")).list("/", 1), "not_found");
  await jail.makeDirectory("d/e");
  await fails(jail.makeDirectory("d", { exclusive: true }), "conflict");
  fs.writeFileSync(Buffer.concat([Buffer.from(at("d/")), Buffer.of(0xff)]), "");
  await jail.remove("d");
  await jail.remove("d/e");
  expect(fs.readdirSync(at("."))).toEqual(["pipe"]);
});

test("a failed write leaves the old content", async () => {
  const { jail, root, text } = place();
  await jail.write("f", bytes("old"));
  function* broken() {
    yield Buffer.from("new");
    throw new Error("cut");
  }
  await fails(jail.write("f", broken()), "internal_error");
  expect([await text("f"), fs.readdirSync(root)]).toEqual(["old", ["f"]]);
});

test.runIf(process.getuid?.() === 0)("owners and modes are kept, and foreign hard links refused", async () => {
  const { jail, root, at, outside, text } = place();
  fs.chownSync(root, 1234, 1235);
  await jail.write("d/f", bytes("x"), { mode: 0o6750 });
  await jail.symlink("f", "d/l");
  for (const path of ["d", "d/f", "d/l"]) expect(await jail.stat(path)).toMatchObject({ uid: 1234, gid: 1235 });
  const other = new Jail(root, { owner: { uid: 7, gid: 8 } });
  for (const path of ["d/f", "d/g"]) await other.write(path, bytes("y"));
  expect(await jail.stat("d/f")).toMatchObject({ uid: 1234, mode: 0o100750 });
  expect(await jail.stat("d/g")).toMatchObject({ uid: 7, gid: 8 });
  fs.linkSync(`${outside}/secret`, at("hard"));
  await fails(text("hard"), "forbidden");
  await fails(jail.write("hard", bytes("x"), { append: true }), "forbidden");
  await fails(jail.setAttributes("hard", { mode: 0o666 }), "forbidden");
});

test("the jail holds while another process exchanges a folder and a link", async () => {
  const { jail, at, outside, text } = place();
  fs.mkdirSync(at("d"));
  fs.symlinkSync(outside, at("l"));
  const program = `const swap = require("koffi").load(null).func("int renameat2(int, str, int, str, int)");
    const [, a, b] = process.argv, parent = process.ppid;
    console.log("ready");
    while (process.ppid === parent) swap(-100, a, -100, b, 2);`;
  const swapper = spawn(process.execPath, ["-e", program, at("d"), at("l")], { stdio: ["ignore", "pipe", "inherit"] });
  const seen = { done: 0, forbidden: 0 };
  try {
    await once(swapper.stdout, "data");
    const steps = [
      () => jail.write("d/secret", bytes("inside")),
      async () => expect(await text("d/secret")).not.toBe("outside"),
      () => jail.write("d/secret", bytes("!"), { append: true }),
      () => jail.setAttributes("d/secret", { mode: 0o600 }),
      async () => expect((await jail.list(".", 3)).filter(({ mode }) => mode === 0o100640)).toEqual([]),
      () => jail.makeDirectory("d/sub/sub"),
      () => jail.rename("d/secret", "d/sub/moved"),
      () => jail.remove("d/secret"),
    ];
    for (let round = 0; round < 100 || seen.done < 250 || seen.forbidden < 50; round++) {
      for (const step of steps) {
        try {
          await step();
          seen.done++;
        } catch (error) {
          if ((error as Error).name !== "HostlerError") throw error;
          if ((error as { code: string }).code === "forbidden") seen.forbidden++;
        }
      }
    }
  } finally {
    swapper.kill("SIGKILL");
    await once(swapper, "exit");
  }
});
