import { execFileSync } from "node:child_process";
import {
  chmodSync,
  closeSync,
  existsSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { readdir } from "node:fs/promises";
import { expect, onTestFinished, test, vi } from "vitest";
import { FolderStore } from "../../src/backup/stores/folder.js";
import { ioctl } from "../../src/linux/libc.js";
import { mountAt } from "../../src/linux/mount-table.js";
import { Sealer } from "../../src/storage/sealer.js";
import { Rig, run, spec } from "./rig.js";

const [FS_IOC_SHUTDOWN, WITHOUT_FLUSH] = [0x8004587d, 2];
const unavailable = (pattern) => ({ code: "capacity_unavailable", message: expect.stringMatching(pattern) });

function shutDown(path) {
  const fd = openSync(path, "r");
  ioctl(fd, FS_IOC_SHUTDOWN, Uint32Array.of(WITHOUT_FLUSH));
  closeSync(fd);
}

test("a disk is noticed however it goes, takes no write meanwhile, and returns as another device", async () => {
  await using rig = new Rig();
  const disk = rig.disk();
  const point = rig.at("mounts/usb");
  const absent = await rig.targets.put(spec("usb", "usb", { durableId: disk.uuid.toUpperCase() }));
  expect(absent).toMatchObject({ state: "disconnected", path: point, detail: expect.stringContaining("plug it in") });
  await expect(rig.borrow("usb")).rejects.toMatchObject(unavailable(/"usb".*no disk has the UUID/));
  expect(() => writeFileSync(`${point}/stray`, "")).toThrow("EPERM");

  disk.plug();
  await rig.becomes("usb", "attached");
  expect(mountAt(point).options).toEqual(expect.arrayContaining(["nosuid", "nodev"]));
  expect(readdirSync(point)).toEqual(expect.arrayContaining(["hostler", "hostler-volumes"]));
  const calls = rig.calls.length;
  const { freeBytes } = rig.targets.find("usb");
  writeFileSync(`${point}/hostler/data`, Buffer.alloc(100_000), { flush: true });
  await expect.poll(() => rig.targets.find("usb").freeBytes).toBeLessThan(freeBytes);
  expect(rig.calls.length).toBe(calls);

  const faults = {
    "has gone|has lost": () => disk.unplug(),
    "is read-only": () => run("mount", "-o", "remount,ro", point),
    "has shut down": () => shutDown(point),
    // Its device node vanishes.
    "plug it in": () => run("mount", "--bind", "/dev/null", disk.node),
  };
  for (const [reason, cause] of Object.entries(faults)) {
    const loan = await rig.borrow("usb");
    expect(statSync(`${loan.pinnedPath}/hostler/data`).size).toBe(100_000);
    cause();
    await expect.poll(() => loan.lost.reason).toMatchObject(unavailable(reason));
    if (cause !== faults["has gone|has lost"]) disk.unplug();
    if (mountAt(disk.node)) run("umount", disk.node);
    await expect.poll(() => mountAt(point)).toBeUndefined();
    expect(() => writeFileSync(`${point}/stray`, "")).toThrow();
    await loan.end();
    disk.plug();
    await rig.becomes("usb", "attached");
    expect(mountAt(point).source).toBe(disk.node);
  }

  const loan = await rig.borrow("usb");
  run("umount", "--lazy", point);
  await expect.poll(() => loan.lost.reason).toMatchObject(unavailable("no longer mounted"));
  writeFileSync(`${loan.pinnedPath}/hostler/late`, "on the disk");
  await rig.becomes("usb", "attached");
  expect(readFileSync(`${point}/hostler/late`, "utf8")).toBe("on the disk");
  await loan.end();

  await rig.restart(() => {
    disk.unplug();
    disk.plug();
  });
  await rig.becomes("usb", "attached");
  expect([mountAt(point).source, rig.targets.find("usb").incarnation]).toEqual([disk.node, absent.incarnation]);
  expect(rig.changes.slice(0, 4)).toEqual(["usb disconnected", "usb attached", "usb disconnected", "usb attached"]);
});

test("a disk is detached, moved and forgotten only when free, and another's mount is adopted and left", async () => {
  await using rig = new Rig();
  const disk = rig.disk().plug();
  const put = (more) => rig.targets.put(spec("usb", "usb", { durableId: disk.uuid, ...more }));
  const { path } = await put();
  const loan = await rig.borrow("usb");
  const busy = { state: "attached", detail: expect.stringContaining("is in use") };
  expect(await put({ state: "disconnected" })).toMatchObject(busy);
  await expect(rig.borrow("usb")).rejects.toMatchObject(unavailable("on purpose"));
  const file = openSync(`${path}/kept`, "w");
  await loan.end();
  expect(loan.lost.aborted).toBe(false);
  await expect(rig.targets.forget("usb")).rejects.toMatchObject({ code: "conflict" });
  closeSync(file);
  await rig.becomes("usb", "disconnected");
  expect(mountAt(path)).toBeUndefined();

  const own = rig.at("my disk");
  mkdirSync(`${own}/full`, { recursive: true });
  expect((await put({ path: own })).detail).toMatch("not an empty folder");
  expect(existsSync(path)).toBe(false);
  run("mount", "-t", "tmpfs", "other", own);
  expect((await put({ path: own })).detail).toMatch(`other, mounted at ${own}, is not ${disk.uuid}`);
  run("umount", own);
  run("mount", disk.node, own);
  await rig.becomes("usb", "attached");
  const second = await rig.targets.put(spec("second", "usb", { durableId: disk.uuid }));
  expect(second.detail).toMatch(`is mounted at ${own}`);
  await Promise.all([rig.targets.forget("second"), rig.targets.forget("usb")]);
  expect([existsSync(`${own}/kept`), rig.targets.all(), rig.rows.size]).toEqual([true, [], 0]);

  run("umount", own);
  disk.plug();
  expect((await put()).detail).toMatch("have the same UUID");
});

test("shares are mounted softly, with credentials in no argument and no table", async () => {
  await using rig = new Rig();
  // This kernel may have neither client. The stand-in notes what it is given, and mounts under the share's name.
  const standIn = `#!/bin/sh
    echo "$*" > "$0.args"; case "$4" in *credentials=*) cat "\${4##*credentials=}" > "$0.login";; esac
    if [ -e "$0.down" ]; then echo "Connection refused" >&2; exit 32; fi
    exec mount -t tmpfs "\${1%/}" "$2"`;
  mkdirSync(rig.at("bin"));
  for (const type of ["nfs", "cifs"]) writeFileSync(rig.at(`bin/mount.${type}`), standIn, { mode: 0o755 });
  vi.stubEnv("PATH", `${rig.at("bin")}:${process.env.PATH}`);
  onTestFinished(() => vi.unstubAllEnvs());
  const noted = (name) => readFileSync(rig.at(`bin/mount.${name}`), "utf8");

  writeFileSync(rig.at("bin/mount.nfs.down"), "");
  const nfs = await rig.targets.put(spec("nfs", "nfs", { durableId: "localhost:/my export/" }));
  expect(nfs.detail).toMatch("Connection refused");
  rmSync(rig.at("bin/mount.nfs.down"));
  expect(await rig.targets.use("nfs", async ({ path }) => mountAt(path).source)).toBe("localhost:/my export");
  expect(noted("nfs.args")).toBe(
    `localhost:/my export/ ${nfs.path} -o nosuid,nodev,soft,timeo=150,retrans=3,retry=0\n`,
  );

  const credentials = { username: "ann", password: "s3cret, $(x) é", domain: "HOME" };
  const cifs = await rig.targets.put(spec("cifs", "cifs", { durableId: "//localhost/back$", credentials }));
  expect(cifs.state).toBe("attached");
  expect(noted("cifs.login")).toBe("username=ann\npassword=s3cret, $(x) é\ndomain=HOME\n");
  expect(noted("cifs.args")).toMatch(/-o nosuid,nodev,soft,.*uid=0/);
  expect(noted("cifs.args") + [...rig.rows.values()]).not.toMatch("s3cret");
  await rig.restart(() => run("umount", cifs.path));
  await rig.becomes("cifs", "attached");
  expect(rig.targets.find("cifs").spec.credentials).toEqual(credentials);
  await rig.targets.forget("nfs");
  expect(existsSync(nfs.path)).toBe(false);
});

test("a local folder is made once, and never on a bare mount point", async () => {
  await using rig = new Rig();
  const put = (path, id = "dir") => rig.targets.put(spec(id, "local-dir", { path }));
  const point = rig.at("second disk");
  mkdirSync(point);
  symlinkSync(point, rig.at("link"));
  writeFileSync(rig.at("fstab"), `# disks\r\nLABEL=x\t${point.replace(" ", "\\040")}/ ext4 nofail 0 2\r\n`);
  expect((await put(rig.at("link/backups"))).detail).toMatch(`${point}, which is not mounted`);
  expect(readdirSync(point)).toEqual([]);
  const disk = rig.disk().plug();
  run("mount", disk.node, point);
  await rig.becomes("dir", "attached");
  expect((await put(`${point}/backups`, "twin")).state).toBe("attached");

  disk.unplug();
  await rig.becomes("dir", "disconnected", /has lost its disk/);
  run("umount", "--lazy", point);
  await rig.restart(() => rmSync(rig.at("fstab")));
  await rig.becomes("dir", "disconnected", /hostler-storage is missing/);
  expect(readdirSync(point)).toEqual([]);
  mkdirSync(`${point}/backups`);
  await expect(rig.borrow("dir")).rejects.toMatchObject(unavailable("is missing"));

  expect((await put(rig.at("new/place"))).state).toBe("attached");
  const loan = await rig.borrow("dir");
  renameSync(rig.at("new"), rig.at("old"));
  await expect.poll(() => loan.lost.aborted).toBe(true);
  await loan.end();
  expect(existsSync(rig.at("new"))).toBe(false);
  chmodSync(point, 0o1555);
  expect((await put(`${point}/inside`)).detail).toMatch("nothing mounted on it");
});

test("a filesystem that hangs holds one thread, however often it is asked", async () => {
  await using rig = new Rig({ pace: { patience: 200 } });
  await rig.targets.put(spec("hung", "local-dir"));
  await rig.becomes("hung", "attached");
  // A FUSE mount that nobody serves blocks every caller, as a dead server does, until its device is closed.
  const fuse = openSync("/dev/fuse", "r+");
  try {
    const argv = ["-ci", "-t", "fuse", "-o", "fd=3,rootmode=40000,user_id=0,group_id=0", "x", rig.at("mounts/hung")];
    execFileSync("mount", argv, { stdio: ["ignore", "ignore", "inherit", fuse] });
    await rig.becomes("hung", "disconnected", /answer/);
    for (let round = 0; round < 8; round++) await expect(rig.borrow("hung")).rejects.toThrow("does not answer");
    expect(await readdir(rig.at("mounts"))).toEqual(["hung"]);
  } finally {
    closeSync(fuse);
  }
  run("umount", "-cil", rig.at("mounts/hung"));
  await rig.becomes("hung", "attached");
});

test("a remote target is lost when it fails twice running, and its credentials need the key", async () => {
  let failures = 0;
  const reach = async () => {
    if (failures-- > 0) throw new Error("no route");
  };
  await using rig = new Rig({ reach, pace: { remote: 20 } });
  const declared = spec("s3", "s3", { credentials: { secretAccessKey: "hush" } });
  const putting = rig.targets.put(declared);
  expect(rig.rows.has("s3")).toBe(true);
  expect(await putting).toMatchObject({ state: "attached", path: "" });
  const loan = await rig.borrow("s3");
  expect(loan).toMatchObject({ is: "s3", spec: declared });
  failures = 1;
  await expect.poll(() => failures).toBeLessThan(-1);
  expect(loan.lost.aborted).toBe(false);
  failures = 4;
  await expect.poll(() => loan.lost.reason).toMatchObject(unavailable("no route"));
  await loan.end();
  await rig.becomes("s3", "attached");

  await rig.restart(() => rmSync(rig.at("key")));
  await rig.becomes("s3", "disconnected", /does not open/);
  expect((await rig.targets.put(declared)).state).toBe("attached");
  expect((await rig.targets.put({ ...declared, state: "decommissioned" })).state).toBe("decommissioned");

  const [sealer, again] = [new Sealer(rig.at("key")), new Sealer(rig.at("key"))];
  const sealed = sealer.seal("é");
  expect([again.open(sealed), statSync(rig.at("key")).mode & 0o777]).toEqual(["é", 0o600]);
  expect(sealer.seal("é")).not.toBe(sealed);
  expect(() => again.open(`${sealed.slice(0, 9)}${sealed[9] === "A" ? "B" : "A"}${sealed.slice(10)}`)).toThrow("open");
  expect(() => again.open(sealed.replace("v1", "v2"))).toThrow("newer");
  expect(sealer.derive("a")).toEqual(again.derive("a"));
  expect(sealer.derive("a")).not.toEqual(sealer.derive("b"));
  writeFileSync(rig.at("key"), "{half");
  expect(() => new Sealer(rig.at("key")).seal("")).toThrow("is damaged");
});

test("a folder's descriptor outlasts work that was given up on, and so leads nowhere else", async () => {
  await using rig = new Rig();
  mkdirSync(rig.at("shelf/hostler"), { recursive: true });
  await rig.targets.put(spec("shelf", "local-dir", { path: rig.at("shelf") }));
  const pipe = rig.at("shelf/hostler/slow");
  run("mkfifo", pipe);
  const loan = await rig.borrow("shelf");
  await expect(new FolderStore("shelf", loan, 20).get("slow", loan.lost)).rejects.toMatchObject({ code: "timeout" });
  await loan.end();
  const leadsThere = () => existsSync(`${loan.pinnedPath}/hostler/slow`);
  expect(leadsThere()).toBe(true);
  writeFileSync(pipe, "");
  await expect.poll(leadsThere).toBe(false);
});
