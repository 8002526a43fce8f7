import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { dirname, join, resolve } from "node:path";
import { buildSync } from "esbuild";
import { afterAll, expect, it, onTestFinished, vi } from "vitest";
import { FolderSwaps } from "../../src/backup/folders.js";
import { swapFolder } from "../../src/backup/swap.js";
import { UserNamespace } from "../../src/linux/user-namespace.js";
import { capture } from "../support/agent.js";
import { prepareUnprivileged, TESTER_ID } from "../support/unprivileged.js";

// After its fuse has run out, every call that would change the disk fails: all that a kill leaves behind.
const fuse = vi.hoisted(() => ({
  left: Number.POSITIVE_INFINITY,
  on:
    (call) =>
    (...args) => {
      if (fuse.left-- <= 0) throw new Error("killed");
      return call(...args);
    },
}));
vi.mock("node:fs", async (original) => {
  const real = await original();
  const changing = Object.keys(real).filter((name) => /^(append|chmod|mkdir|rename|rm|unlink|write).*Sync$/.test(name));
  return { ...real, ...Object.fromEntries(changing.map((name) => [name, fuse.on(real[name])])) };
});
vi.mock("../../src/linux/libc.js", async (original) => {
  const real = await original();
  return { ...real, libc: (text) => (/chown|utime/.test(text) ? fuse.on(real.libc(text)) : real.libc(text)) };
});

// In memory, where a sync costs nothing.
const base = fs.mkdtempSync("/dev/shm/hostler-test-");
fs.chmodSync(base, 0o755);
afterAll(() => void execFileSync("rm", ["-rf", base]));
const bytes = (text) => Buffer.from(text, "latin1");

/** A number is a folder with that mode, "->" starts a link, and other text is a file's. Parents come first. */
function plant(root, tree, owner, time) {
  const entries = Object.entries(tree).map(([path, what]) => [bytes(join(root, path)), what]);
  for (const [path, what] of entries) {
    if (typeof what === "number") fs.mkdirSync(path, { recursive: true });
    else if (what.startsWith("->")) fs.symlinkSync(what.slice(2), path);
    else fs.writeFileSync(path, what);
  }
  for (const [path, what] of entries) {
    fs.lchownSync(path, owner, owner);
    if (typeof what === "number") fs.chmodSync(path, what);
    fs.lutimesSync(path, time, time);
  }
}

/** The same form, each with its owner and time. */
function survey(root, path = ".") {
  const at = bytes(join(root, path));
  const stat = fs.lstatSync(at);
  const marked = (what) => ({ [path]: [what, stat.uid, stat.mtimeMs / 1000] });
  if (!stat.isDirectory()) return marked(stat.isFile() ? fs.readFileSync(at, "utf8") : `->${fs.readlinkSync(at)}`);
  const inner = fs.readdirSync(at, "latin1").map((name) => survey(root, join(path, name)));
  return Object.assign(marked(stat.mode & 0o7777), ...inner);
}

const OUTSIDE = { ".": 0o755, "x.log": "outside" };
const GONE = {
  ".": 0o555,
  save: "old",
  sealed: 0,
  "sealed/junk": 0o500,
  "sealed/junk/file": "old",
  out: "->../outside",
};
const SHARED = { world: 0o500, "world/map": "old", "world/dump": 0o700, "world/dump/file": "old" };
const KEPT = { "lost+found": 0o700, "world/\xff.log": "kept", only: 0o510, "only/cache": 0, "only/cache/file": "kept" };
const BLOCKED = { "both.log": "kept", plugins: 0o550, "plugins/a.log": "kept", "plugins/b.log": "->/" };
const FRESH = {
  ".": 0o550,
  save: "new",
  world: 0o100,
  "world/map": "new",
  "\xfe\n": 0,
  "both.log": "new",
  plugins: "->../outside",
};

function prepare(inside, [oldOwner, newOwner], agent = 0) {
  const root = fs.mkdtempSync(join(base, "swap-"));
  const [live, stage] = [join(root, "live"), join(root, inside ? "live/.stage" : "stage")];
  const swap = { live, stage, fresh: join(stage, "data/srv/game"), keep: ["*.log", "/only/cache"] };
  plant(root, { ".": 0o755 }, oldOwner, 0);
  plant(join(root, "outside"), OUTSIDE, oldOwner, 1000);
  plant(swap.fresh, { ...FRESH, "lost+found": 0o755 }, newOwner, 2000);
  plant(stage, { ".": 0o700, data: 0o700, "data/srv": 0o500 }, agent, 0);
  plant(live, { ...GONE, ...SHARED, ...KEPT, "only/junk": "old", ...BLOCKED }, oldOwner, 1000);
  const marked = (under, tree, ...marks) =>
    Object.entries(tree).map(([path, what]) => [join(under, path), [what, ...marks]]);
  const aside = Object.entries(BLOCKED).map(([path, what]) => [path.replace(/^[^/]+/, "$&.kept"), what]);
  const expected = Object.fromEntries([
    [".", [0o755, oldOwner, expect.any(Number)]],
    ...marked("outside", OUTSIDE, oldOwner, 1000),
    ...marked("live", { ...KEPT, ...Object.fromEntries(aside) }, oldOwner, 1000),
    ...marked("live", FRESH, newOwner, 2000),
  ]);
  return { root, swap, expected };
}

it.each([
  ["beside the folder", false],
  ["inside the folder", true],
])("ends the same after a kill at any step, for an ordinary user, with the stage %s", async (_, inside) => {
  const run = async (swap, calls) => {
    process.setegid(TESTER_ID);
    process.seteuid(TESTER_ID);
    fuse.left = calls;
    try {
      await swapFolder(swap);
      return true;
    } catch (error) {
      if (error.message !== "killed") throw error;
      return false;
    } finally {
      fuse.left = Number.POSITIVE_INFINITY;
      process.seteuid(0);
      process.setegid(0);
    }
  };
  // Loads the native code while we may still read it.
  await swapFolder(prepare(inside, [0, 0]).swap);
  let calls = 0;
  for (let finished = false; !finished; calls++) {
    const { root, swap, expected } = prepare(inside, [TESTER_ID, TESTER_ID], TESTER_ID);
    finished = await run(swap, calls);
    // Once a stage inside has lost its record, nothing says what mode and time the folder was to be left with.
    if (inside && !finished && !fs.existsSync(join(swap.stage, "swap.json")) && !fs.existsSync(swap.fresh))
      expected.live = [expect.toBeOneOf([0o550, 0o750]), TESTER_ID, expect.any(Number)];
    await run(swap, Number.POSITIVE_INFINITY);
    expect(survey(root), `killed after ${calls} calls`).toEqual(expected);
  }
  expect(calls).toBeGreaterThan(70);
});

it("swaps in a child, with owners, and touches nothing if it cannot finish", async () => {
  const folders = new FolderSwaps({ program: resolve("dist/swap.cjs"), ids: new UserNamespace() });
  const { root, swap, expected } = prepare(true, [11, 22]);
  const point = join(swap.live, "world/dump");
  execFileSync("mount", ["-t", "tmpfs", "tmpfs", point]);
  try {
    await expect(folders.swap(swap, false)).rejects.toMatchObject({
      code: "conflict",
      message: expect.stringContaining(point),
    });
  } finally {
    execFileSync("umount", [point]);
  }
  const before = survey(root);
  await expect(swapFolder({ ...swap, fresh: join(swap.fresh, "plugins") })).rejects.toThrow("no folder");
  for (const stage of [join(swap.live, "out"), join(swap.live, "world")])
    await expect(swapFolder({ ...swap, stage, fresh: join(stage, "dump") })).rejects.toThrow("not the agent's own");
  await expect(swapFolder({ ...swap, keep: ["*"] })).rejects.toThrow("matches everything");
  expect(survey(root)).toEqual(before);
  await folders.swap(swap, true);
  expect(survey(root)).toEqual(expected);
});

it("makes a missing folder, and removes a tree that is deeper than any path", async () => {
  const { swap } = prepare(false, [0, 0]);
  const live = join(dirname(swap.live), "new/live");
  execFileSync("mkdir", ["-p", "d/".repeat(2500)], { cwd: swap.stage });
  await swapFolder({ ...swap, live });
  expect([fs.existsSync(swap.stage), fs.readFileSync(join(live, "save"), "utf8")]).toEqual([false, "new"]);
});

it("moves a guest's files for an agent without root", async () => {
  const agent = prepareUnprivileged({});
  onTestFinished(() => agent.dispose());
  const { root, swap, expected } = prepare(true, [1_900_000_011, 1_900_000_022], TESTER_ID);
  const contents = `import { FolderSwaps } from "./src/backup/folders.js";
    import { UserNamespace } from "./src/linux/user-namespace.js";
    new FolderSwaps({ program: process.argv[2], ids: new UserNamespace() }).swap(${JSON.stringify(swap)}, true);`;
  const outfile = join(agent.root, "caller.cjs");
  buildSync({ stdin: { contents, resolveDir: "." }, bundle: true, platform: "node", external: ["koffi"], outfile });
  const checkout = join(agent.root, "checkout");
  const env = { ...agent.env, NODE_PATH: join(checkout, "node_modules") };
  const result = await capture([...agent.command.slice(0, -1), outfile, join(checkout, "dist/swap.cjs")], { env });
  expect(result).toMatchObject({ code: 0, stderr: "" });
  expect(survey(root)).toEqual(expected);
});
