// A write that replaces a file leaves all of the old content or all of the new, whichever way it comes.
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import * as fs from "node:fs";
import { join } from "node:path";
import { describe, expect, it, onTestFinished } from "vitest";
import { Jail } from "../../src/files/jail.js";
import { Expansion } from "../../src/files/members.js";
import { Unpacker } from "../../src/files/unpack.js";
import { formatExt4 } from "../../src/linux/ext4.js";
import { replaceFileSync } from "../../src/linux/replace-file.js";
import { dialUnix } from "../../src/linux/socket-path.js";
import { readXattrs, setXattr } from "../../src/linux/xattrs.js";
import { localTree } from "../../src/sdk/local-tree.js";
import { KiB, MiB } from "../../src/wire/limits.js";
import { ownAgent, scratch, sharedAgent } from "../support/agent.js";
import { LONG } from "../support/long.js";

/** Below and above what is staged in memory. */
const SIZES = [40 * KiB, 3 * MiB + 5];

function mounted(options: string[], target: string): void {
  execFileSync("mount", [...options, target]);
  onTestFinished(() => void execFileSync("umount", ["--lazy", target]));
}

async function smallDisk(): Promise<string> {
  const [image, folder] = [join(scratch(), "disk"), scratch()];
  fs.writeFileSync(image, "");
  fs.truncateSync(image, 16 * MiB);
  await formatExt4(image);
  mounted(["-o", "loop", image], folder);
  return folder;
}

function fill(folder: string): void {
  const fd = fs.openSync(join(folder, "filler"), "a");
  for (const size of [MiB, 4 * KiB, 4 * KiB]) {
    expect(() => {
      for (;;) fs.writeSync(fd, Buffer.alloc(size));
    }).toThrow(/ENOSPC/);
    fs.fsyncSync(fd);
  }
  fs.closeSync(fd);
}

async function* cutShort(size: number): AsyncGenerator<Uint8Array> {
  yield randomBytes(size);
  throw new Error("the source broke");
}

async function* whole(data: Uint8Array): AsyncGenerator<Uint8Array> {
  yield data;
}

const entry = { name: "", type: "file", mode: 0o640, modifiedAt: new Date() } as const;
type Write = (folder: string, name: string, data: Uint8Array) => Promise<void>;

describe.each<[string, Write]>([
  ["a jail", (folder, name, data) => new Jail(folder, { owner: { uid: 7, gid: 8 } }).write(name, [data])],
  ["a download", (folder, name, data) => localTree.write(join(folder, name), whole(data), entry)],
  ["settings", async (folder, name, data) => replaceFileSync(join(folder, name), data)],
])("on the host, for %s", (_kind, write) => {
  it.each(SIZES.flatMap((size) => [1, 2].map((links) => [size, links])))(
    "%i bytes over a file with %i names",
    async (size, links) => {
      const folder = await smallDisk();
      const names = ["file", "other"].slice(0, links).map((name) => join(folder, name));
      const [path = "", other] = names;
      const fd = fs.openSync(path, "w", 0o640);
      fs.writeSync(fd, "old");
      fs.fchownSync(fd, 7, 8);
      setXattr(fd, "colour", "green");
      fs.closeSync(fd);
      if (other) fs.linkSync(path, other);
      fill(folder);
      const before = fs.readdirSync(folder);
      const data = randomBytes(size);

      await expect(write(folder, "file", data)).rejects.toThrow(/disk is full|ENOSPC/);
      expect([fs.readFileSync(path, "utf8"), fs.readdirSync(folder)]).toEqual(["old", before]);

      fs.truncateSync(join(folder, "filler"));
      for (const content of [data, Buffer.from("short")]) {
        await write(folder, "file", content);
        for (const name of names) expect(fs.readFileSync(name).equals(content)).toBe(true);
      }
      expect(fs.statSync(path)).toMatchObject({ uid: 7, gid: 8, mode: 0o100640, nlink: links });
      expect(readXattrs(path, KiB)).toEqual([{ key: "colour", value: "green" }]);
      expect(fs.readdirSync(folder)).toEqual(before);
    },
  );

  it("a file that is a mount point, also in a read-only folder", async () => {
    for (const options of ["--bind", "-oro,bind"]) {
      const [folder, source] = [scratch(), join(scratch(), "source")];
      for (const path of [source, join(folder, "file")]) fs.writeFileSync(path, "old");
      mounted([options, folder], folder);
      mounted(["--bind", source], join(folder, "file"));
      const data = randomBytes(MiB);
      await write(folder, "file", data);
      expect([fs.readFileSync(source).equals(data), fs.readdirSync(folder)]).toEqual([true, ["file"]]);
    }
  });
});

it("a download goes into a pipe, and leaves it one", async () => {
  const pipe = join(scratch(), "pipe");
  execFileSync("mkfifo", [pipe]);
  const [read] = await Promise.all([
    fs.promises.readFile(pipe, "utf8"),
    localTree.write(pipe, whole(Buffer.from("through")), entry),
  ]);
  expect([read, fs.statSync(pipe).isFIFO()]).toEqual(["through", true]);
});

it("an archive's member that fails leaves the link or file that it would have replaced", async () => {
  const folder = await smallDisk();
  fs.writeFileSync(join(folder, "file"), "old");
  fs.symlinkSync("file", join(folder, "link"));
  const unpacker = new Unpacker(new Jail(folder), ".", new Expansion());
  const member = { mode: 0o644, mtime: undefined, link: "", content: cutShort(KiB) };
  await expect(unpacker.place({ ...member, name: "link", kind: "file" })).rejects.toThrow(/broke/);
  fill(folder);
  // A long link takes one block, so not even one may be left.
  expect(() => {
    for (let count = 0; ; count++) fs.mkdirSync(join(folder, "lost+found", `${count}`));
  }).toThrow(/ENOSPC/);
  const link = "x".repeat(200);
  await expect(unpacker.place({ ...member, name: "file", kind: "symlink", link })).rejects.toThrow(/disk is full/);
  expect(fs.readFileSync(join(folder, "link"), "utf8")).toBe("old");
  expect(fs.readdirSync(folder)).toEqual(["file", "filler", "link", "lost+found"]);
});

describe.each(LONG ? ["container", "vm"] : ["container"])("in a %s", (driver) => {
  const agent = sharedAgent();
  const FILL = "for size in 1M 4k 4k; do dd if=/dev/zero bs=$size >> /filler; sync; done";
  const LOOK = "cd /d; ls -A | xargs; stat -c '%u:%g %a %h %s' file; readlink link; head -c 3 other";

  const prepared = async () => {
    const sandbox = await agent.sandbox({ driver, memoryMb: 192, diskMb: 32 });
    await sandbox.exec(
      "mkdir /d; cd /d; echo old > file; chown 7:8 file; chmod 4750 file; ln file other; ln -s file link",
    );
    await sandbox.files.write("/d/file", "", { append: true, metadata: { colour: "green" }, mode: 0o4750 });
    const look = async () => (await sandbox.exec(LOOK)).stdout;
    return { sandbox, look, before: await look() };
  };

  it.each(SIZES)("%i bytes on a full disk, and then on a free one", async (size) => {
    const { sandbox, look, before } = await prepared();
    await sandbox.exec(`truncate -s 8M /sparse; ${FILL}`);
    const data = randomBytes(size);
    const local = join(scratch(), "local");
    fs.writeFileSync(local, data);
    for (const path of ["/d/link", "/d/new", "/sparse"])
      await expect(sandbox.files.write(path, data)).rejects.toThrow(/disk is full/);
    await expect(agent.wrenn.writeFile({ sandboxId: sandbox.id, path: "/d/file", content: data })).rejects.toThrow(
      /disk is full/,
    );
    expect((await agent.cli(["cp", local, `${sandbox.id}:/d/file`])).stderr).toMatch(/disk is full/);
    expect(await look()).toBe(before);
    expect(Buffer.alloc(8 * MiB).equals(await sandbox.files.read("/sparse"))).toBe(true);
    // What needs no more room still works.
    await sandbox.files.write("/d/file", "new");
    expect(await sandbox.files.readText("/d/other")).toBe("new");

    await sandbox.exec("rm /filler; sync");
    for (const content of [data, data.subarray(7)]) {
      await sandbox.files.write("/d/link", content);
      expect(content.equals(await sandbox.files.read("/d/other"))).toBe(true);
    }
    expect(await look()).toContain(`file link other\n7:8 4750 2 ${size - 7}\nfile\n`);
    expect((await sandbox.files.stat("/d/file")).metadata).toEqual({ colour: "green" });
  });

  it("needs room for the new content only once", async () => {
    const { sandbox } = await prepared();
    await sandbox.files.write("/d/file", Buffer.alloc(20 * MiB, 1));
    expect((await sandbox.files.stat("/d/other")).size).toBe(20 * MiB);
  });

  it.each(SIZES)("a source that breaks, or a connection that drops, after %i bytes", async (size) => {
    const { sandbox, look, before } = await prepared();
    for (const path of ["/d/file", "/d/new"]) {
      await expect(sandbox.files.write(path, cutShort(size))).rejects.toThrow(/broke/);
      await expect.poll(look).toBe(before);
    }
    const socket = dialUnix(join(agent.home, "agent.sock"));
    const head = "Host: agent\r\nContent-Type: application/connect+json\r\nTransfer-Encoding: chunked";
    socket.write(`POST /hostagent.v1.HostAgentService/WriteFileStream HTTP/1.1\r\n${head}\r\n\r\n`);
    const meta = { sandboxId: sandbox.id, path: "/d/new" };
    for (const message of [{ meta }, { chunk: randomBytes(size).toString("base64") }]) {
      const json = Buffer.from(JSON.stringify(message));
      const prefix = Buffer.alloc(5);
      prefix.writeUInt32BE(json.length, 1);
      socket.write(
        Buffer.concat([Buffer.from(`${(5 + json.length).toString(16)}\r\n`), prefix, json, Buffer.from("\r\n")]),
      );
    }
    await expect.poll(async () => (await sandbox.exec("stat -c %s /d/new")).stdout).toBe(`${size}\n`);
    socket.destroy();
    await expect.poll(look).toBe(before);
  });

  it("shows a watcher only the file, and still writes to /proc", async () => {
    const { sandbox } = await prepared();
    const changes = await sandbox.files.watch("/d");
    await sandbox.files.write("/d/file", randomBytes(MiB));
    await sandbox.files.mkdir("/d/end");
    const names = new Set();
    for await (const { name } of changes) if (names.add(name).has("end")) break;
    expect([...names]).toEqual(["file", "end"]);
    await sandbox.files.write("/proc/self/comm", "renamed");
    expect(await sandbox.files.readText("/proc/1/comm")).toBe("renamed\n");
  });
});

it("a kill of the agent midway leaves a sandbox's file and an instance's as they were", async () => {
  const [root, shown] = [scratch(), join(scratch(), "shown")];
  for (const path of [join(root, "file"), shown]) fs.writeFileSync(path, "old");
  const agent = await ownAgent({ config: `[sandbox]\npool = 0\n[[instance]]\nid = "app"\nroot = "${root}"` });
  const sandbox = await agent.sandbox({ mounts: [{ source: shown, target: "/d/file" }] });
  const owners = [
    [sandbox, "/d/file"],
    [await agent.hostler.instances.get("app"), "file"],
  ] as const;
  let begun = 0;
  async function* endless(): AsyncGenerator<Uint8Array> {
    // More than all buffers on the way hold.
    yield Buffer.alloc(32 * MiB);
    begun++;
    for (;;) yield Buffer.alloc(KiB);
  }
  const writes = Promise.allSettled(owners.map(([{ files }, path]) => files.write(path, endless())));
  await expect.poll(() => begun, { timeout: 30_000 }).toBe(2);
  await agent.restart();
  expect((await writes).map(({ status }) => status)).toEqual(["rejected", "rejected"]);
  expect((await sandbox.exec("ls -A /d; cat /d/file")).stdout).toBe("file\nold");
  expect([fs.readdirSync(root), fs.readFileSync(join(root, "file"), "utf8")]).toEqual([["file"], "old"]);
  await sandbox.files.write("/d/file", Buffer.alloc(MiB));
  expect(fs.statSync(shown).size).toBe(MiB);
});
