// The guest protocol as an outside client sees it through the relay socket, for any driver.
import { randomBytes } from "node:crypto";
import { connect } from "node:net";
import { join } from "node:path";
import { encode } from "cborg";
import { AgentClient } from "microsandbox";
import { afterAll, beforeAll, beforeEach, describe, expect, it } from "vitest";
import { countRunning } from "../drivers/conformance.js";
import { all, sleep } from "../support/agent.js";
import { envelope, frame, openEnvelope, RawClient } from "../support/raw-client.js";

const SLOT = 33_554_431;
const NONE = new Uint8Array();
const options = (set) => ({
  read: false,
  write: false,
  append: false,
  create: false,
  truncate: false,
  create_new: false,
  ...set,
});

export function guestProtocol(agent, driver) {
  let sandbox;
  let client;
  beforeAll(async () => {
    sandbox = await agent.hostler.create({ driver });
  });
  afterAll(() => sandbox?.destroy());
  beforeEach(async () => {
    client = await RawClient.relay(agent, sandbox);
  });

  it("serves microsandbox's own client", async () => {
    const real = await AgentClient.connect(join(agent.home, "workloads", sandbox.id, "runtime/agent.sock"));
    const drain = async (stream) => (await all(stream)).map(({ body }) => openEnvelope(body));
    const fs = async (op) => openEnvelope((await real.request(2, envelope("core.fs.request", { op }, 7))).body).payload;
    const content = randomBytes(2_500_000);

    const handle = (
      await fs({ OpenFile: { path: "/tmp/moved", options: options({ read: true, write: true, create: true }) } })
    ).data.Handle;
    const writing = await real.stream(
      2,
      envelope("core.fs.request", { op: { Write: { handle, offset: 0, len: content.length } } }, 7),
    );
    for (const data of [content, NONE]) await real.send(writing.id, 0, envelope("core.fs.data", { data }, 7));
    expect(await drain(writing)).toMatchObject([{ payload: { ok: true } }]);

    const request = { cmd: "sh", args: ["-c", "wc -c < /tmp/moved; exit 2"], env: [], cwd: null, user: null };
    expect(await drain(await real.stream(2, envelope("core.exec.request", request, 7)))).toEqual([
      { v: 5, type: "core.exec.started", payload: { pid: expect.any(Number) } },
      { v: 5, type: "core.exec.stdout", payload: { data: new TextEncoder().encode("2500000\n") } },
      { v: 5, type: "core.exec.exited", payload: { code: 2 } },
    ]);

    const read = await drain(
      await real.stream(2, envelope("core.fs.request", { op: { Read: { handle, offset: 0 } } }, 7)),
    );
    expect(Buffer.concat(read.slice(0, -1).map(({ payload }) => payload.data)).equals(content)).toBe(true);
    await real.close();
  });

  describe("the relay", () => {
    it("greets with a range of ids and the ready frame", async () => {
      const second = await RawClient.relay(agent, sandbox);
      for (const { range } of [client, second])
        expect([(range[0] - 1) % SLOT, range[1] - range[0]]).toEqual([0, SLOT - 1]);
      expect(second.range).not.toEqual(client.range);
      expect(client.ready).toMatchObject({
        v: 5,
        flags: 0,
        type: "core.ready",
        payload: { hostler: { features: ["attach"] } },
      });
      expect(client.ready.payload.ready_time_ns).toBeGreaterThan(client.ready.payload.boot_time_ns);
    });

    it("drops a client that uses another's id, and kills its commands", async () => {
      client.open("core.exec.request", { cmd: "/bin/sleep", args: ["903"] });
      await expect.poll(() => countRunning(sandbox, "/bin/sleep 903")).toBe(1);
      client.send(client.range[1] + 5, "core.exec.request", { cmd: "true" });
      await expect.poll(() => client.socket.destroyed).toBe(true);
      await expect.poll(() => countRunning(sandbox, "/bin/sleep 903")).toBe(0);
    });

    it("keeps handles to their client, and closes them when it leaves", async () => {
      const other = await RawClient.relay(agent, sandbox);
      const handle = (await client.fs({ OpenDir: { path: "/" } })).data.Handle;
      expect(await other.fs({ ReadDir: { handle } })).toMatchObject({ ok: false });
      client.socket.destroy();
      await sleep(500);
      expect(await (await RawClient.relay(agent, sandbox)).fs({ ReadDir: { handle } })).toMatchObject({ ok: false });
    });

    it("lets one client stall without stalling the others", async () => {
      client.socket.pause();
      client.open("core.exec.request", { cmd: "yes" });
      const deaf = client.open("core.exec.request", { cmd: "/bin/sleep", args: ["904"] });
      for (let sent = 0; sent < 12; sent++) client.send(deaf, "core.exec.stdin", { data: Buffer.alloc(1 << 20) });
      await sleep(1000);
      expect((await (await RawClient.relay(agent, sandbox)).sh("echo free")).stdout).toBe("free\n");
      client.socket.destroy();
      await expect.poll(() => countRunning(sandbox, "/bin/sleep 904")).toBe(0);
    });

    it("turns away the 128th client", async () => {
      const crowded = await agent.sandbox({ driver });
      await Promise.all(Array.from({ length: 127 }, () => RawClient.relay(agent, crowded)));
      expect(await all(connect(join(agent.home, "workloads", crowded.id, "runtime/agent.sock")))).toEqual([]);
    });
  });

  describe("exec", () => {
    it("takes stdin to its end", async () => {
      const id = client.open("core.exec.request", { cmd: "cat" });
      for (const data of [Buffer.from("ab"), [99], NONE]) client.send(id, "core.exec.stdin", { data });
      expect(await client.finish(id)).toMatchObject({ stdout: "abc", flags: 1, payload: { code: 0 } });
    });

    it("reports stdin that nobody takes, and carries on", async () => {
      const id = client.open("core.exec.request", { cmd: "sh", args: ["-c", "exec 0<&-; echo closed; sleep 900"] });
      await client.next(id);
      await client.next(id);
      client.send(id, "core.exec.stdin", { data: Buffer.from("x") });
      expect(await client.next(id)).toMatchObject({
        type: "core.exec.stdin.error",
        flags: 0,
        payload: { errno: 32, errno_name: "EPIPE" },
      });
      client.send(id, "core.exec.signal", { signal: 15 });
      expect((await client.finish(id)).payload).toEqual({ code: -1, signal: 15 });
    });

    it("resizes a terminal", async () => {
      const id = client.open("core.exec.request", { cmd: "sh", args: ["-c", "read _; stty size >&2"], tty: true });
      client.send(id, "core.exec.resize", { rows: 5, cols: 6 });
      client.send(id, "core.exec.stdin", { data: Buffer.from("\n") });
      expect(await client.finish(id)).toMatchObject({ stdout: "\r\n5 6\r\n", stderr: "" });
    });

    it("applies user, environment and limits, and skips a limit that it does not know", async () => {
      const rlimits = [
        { resource: "fsize", soft: 2 ** 33, hard: 2n ** 64n - 1n },
        { resource: "imagination", soft: 0, hard: 0 },
      ];
      const request = { user: "user:nogroup", env: ["A=1=2"], cwd: "/etc", rlimits };
      expect((await client.sh("echo $(id -u):$(id -g) $A $PWD $(ulimit -f)", request)).stdout).toBe(
        `1000:65534 1=2 /etc ${2 ** 24}\n`,
      );
    });

    it.each([
      [{ cmd: "absent" }, { kind: "not_found", errno: 2, errno_name: "ENOENT" }],
      [{ cmd: "/etc/passwd" }, { kind: "permission_denied", errno: 13 }],
      [{ cmd: "/etc" }, { kind: "not_executable", errno_name: "EISDIR" }],
      [
        { cmd: "true", cwd: "/absent", tty: true },
        { kind: "bad_cwd", stage: "cwd" },
      ],
      [{ cmd: "true", user: "ghost" }, { kind: "user_setup_failed" }],
      [
        { cmd: "true", args: ["x".repeat(200_000)] },
        { kind: "bad_args", errno_name: "E2BIG" },
      ],
    ])("fails in place of starting (%#)", async (request, payload) => {
      expect(await client.exec(request)).toMatchObject({ types: ["core.exec.failed"], payload });
    });
  });

  describe("files", () => {
    it("do every operation", async () => {
      const ok = async (op) => {
        const response = await client.fs(op);
        expect(response).toMatchObject({ ok: true, error: null });
        return response.data;
      };
      const write = (handle, offset, content, len) => {
        const id = client.open("core.fs.request", { op: { Write: { handle, offset, len } } });
        for (const data of [Buffer.from(content), NONE]) client.send(id, "core.fs.data", { data });
        return client.finish(id);
      };
      const stat = async (path, follow_symlink) => (await ok({ Stat: { path, follow_symlink } })).Stat;

      expect(await ok({ Mkdir: { path: "/w/a/b", mode: 0o750 } })).toBeNull();
      await ok({ Mkdir: { path: "/w/a/b", mode: null } });
      expect(await stat("/w/a/b", true)).toMatchObject({ kind: "dir", mode: 0o40750, uid: 0 });

      const created = options({ read: true, write: true, create_new: true, mode: 0o600 });
      const { Handle: handle } = await ok({ OpenFile: { path: "/w/f", options: created } });
      expect(await client.fs({ OpenFile: { path: "/w/f", options: created } })).toMatchObject({ ok: false });
      expect((await write(handle, 0, "hello world", 11)).payload.ok).toBe(true);
      expect((await write(handle, 6, "W", 2)).payload).toMatchObject({ ok: false, error: "expected 2 bytes, got 1" });
      const { Handle: appending } = await ok({ OpenFile: { path: "/w/f", options: options({ append: true }) } });
      await write(appending, 0, "!", null);
      const read = (offset, len) =>
        client.finish(client.open("core.fs.request", { op: { Read: { handle, offset, len } } }));
      expect([`${(await read(0, null)).data}`, `${(await read(6, 3)).data}`]).toEqual(["hello World!", "Wor"]);
      expect((await read(2 ** 33, null)).types).toEqual(["core.fs.response"]);

      await ok({ FSetStat: { handle, attrs: { size: 5, mtime: 1000, uid: 1000 } } });
      expect((await ok({ FStat: { handle } })).Stat).toMatchObject({
        path: "/w/f",
        size: 5,
        mtime: 1000,
        modified: 1000,
        uid: 1000,
        mode: 0o100600,
      });
      await ok({ CloseHandle: { handle } });
      expect(await client.fs({ FStat: { handle } })).toMatchObject({ ok: false });

      await ok({ Symlink: { target: "f", link_path: "/w/link" } });
      await ok({ SetStat: { path: "/w/link", follow_symlink: true, attrs: { mode: 0o644, atime: 5 } } });
      await ok({ SetStat: { path: "/w/link", follow_symlink: false, attrs: { gid: 7 } } });
      expect(await stat("/w/link", true)).toMatchObject({
        kind: "file",
        mode: 0o100644,
        atime: 5,
        mtime: 1000,
        gid: 0,
      });
      expect(await stat("/w/link", false)).toMatchObject({ kind: "symlink", gid: 7 });
      expect(await ok({ ReadLink: { path: "/w/link" } })).toEqual({ Path: "f" });
      expect(await ok({ RealPath: { path: "/w/a/../link" } })).toEqual({ Path: "/w/f" });
      expect(await ok({ RealPath: { path: "/w/a/../missing" } })).toEqual({ Path: "/w/missing" });

      await ok({ Copy: { src: "/w/f", dst: "/w/copy" } });
      await ok({ Rename: { src: "/w/copy", dst: "/w/moved" } });
      expect((await ok({ List: { path: "/w" } })).List.map(({ path }) => path).sort()).toEqual([
        "/w/a",
        "/w/f",
        "/w/link",
        "/w/moved",
      ]);
      const { Handle: directory } = await ok({ OpenDir: { path: "/w" } });
      const batch = async () => (await ok({ ReadDir: { handle: directory, limit: 3 } })).List.length;
      expect([await batch(), await batch(), await batch()]).toEqual([3, 1, 0]);

      await ok({ Remove: { path: "/w/moved" } });
      expect(await client.fs({ Remove: { path: "/w/a" } })).toMatchObject({ ok: false });
      expect(await client.fs({ RemoveDir: { path: "/w", recursive: false } })).toMatchObject({ ok: false });
      await ok({ RemoveDir: { path: "/w/a/b", recursive: false } });
      await ok({ RemoveDir: { path: "/w", recursive: true } });
      expect(await client.fs({ Stat: { path: "/w", follow_symlink: true } })).toMatchObject({
        ok: false,
        error: expect.stringContaining("ENOENT"),
      });
    });

    it("answer when a listing is too large for a frame", async () => {
      await client.sh(
        "d=/tmp/$(printf '%0250d/' 1 2 3 4 5 6 7 8 9 10 11 12); mkdir -p $d; cd $d; seq 1500 | xargs touch; ln -s $d /tmp/deep",
      );
      const path = (await client.fs({ RealPath: { path: "/tmp/deep" } })).data.Path;
      expect(await client.fs({ List: { path } })).toMatchObject({ ok: false, error: expect.stringContaining("4 MiB") });
    });
  });

  describe("TCP", () => {
    it("closes each direction on its own", async () => {
      await sandbox.start(["nc", "-l", "-p", "7001", "-e", "wc", "-c"]);
      await expect.poll(async () => (await sandbox.exec("netstat -tln")).stdout).toContain(":7001");
      const id = client.open("core.tcp.connect", { host: "127.0.0.1", port: 7001 });
      for (let sent = 0; sent < 40; sent++) client.send(id, "core.tcp.data", { data: Buffer.alloc(65_536) });
      client.send(id, "core.tcp.eof", {});
      const messages = await client.rest(id);
      expect(messages.map(({ type }) => type)).toEqual([
        "core.tcp.connected",
        "core.tcp.data",
        "core.tcp.eof",
        "core.tcp.closed",
      ]);
      expect(`${Buffer.from(messages[1].payload.data)}`).toBe(`${40 * 65_536}\n`);
    });

    it("closes without a reply, and fails where nothing listens", async () => {
      const server = await sandbox.spawn(["nc", "-l", "-p", "7002", "-e", "cat"]);
      await expect.poll(async () => (await sandbox.exec("netstat -tln")).stdout).toContain(":7002");
      const id = client.open("core.tcp.connect", { host: "localhost", port: 7002 });
      await client.next(id);
      client.send(id, "core.tcp.close", {});
      expect((await server.wait()).exitCode).toBe(0);
      client.send(id, "core.tcp.data", { data: Buffer.from("late") });
      expect(await client.next(id)).toMatchObject({ type: "core.tcp.failed", flags: 1 });
      const refused = await client.finish(client.open("core.tcp.connect", { host: "127.0.0.1", port: 1 }));
      expect(refused).toMatchObject({
        type: "core.tcp.failed",
        payload: { error: expect.stringContaining("ECONNREFUSED") },
      });
    });
  });

  describe("bad messages", () => {
    const exec = (payload) => envelope("core.exec.request", payload);
    const nested = Buffer.concat([Buffer.alloc(70, 0x81), Buffer.of(0)]);

    it.each([
      ["an unknown type", 0, envelope("core.ping", {}, 6), "unsupported_message_type"],
      ["wrong flags", 0, exec({ cmd: "true" }), "invalid_flags"],
      ["a missing field", 2, exec({}), "invalid_payload"],
      ["a float for an integer", 2, exec({ cmd: "true", rows: 1.5 }), "invalid_payload"],
      ["null for a default", 2, exec({ cmd: "true", args: null }), "invalid_payload"],
      ["an unknown operation", 2, envelope("core.fs.request", { op: { Format: {} } }), "invalid_payload"],
      ["deep nesting", 2, Buffer.from(encode({ v: 5, t: "core.exec.request", p: nested })), "invalid_payload"],
      ["no envelope", 2, Buffer.from("nonsense"), "malformed_message"],
      ["too many bytes", 2, Buffer.alloc(5 << 20), "malformed_message"],
    ])("get an error for %s, and the guest lives", async (_, flags, body, kind) => {
      const id = client.newId();
      client.socket.write(frame(id, flags, body));
      expect(await client.next(id)).toMatchObject({ type: "core.error", flags: 1, payload: { kind } });
      expect((await client.sh("echo alive")).stdout).toBe("alive\n");
    });

    it("get an error for an id in use", async () => {
      const id = client.open("core.exec.request", { cmd: "sleep", args: ["900"] });
      client.send(id, "core.exec.request", { cmd: "true" });
      expect((await client.finish(id)).payload.kind).toBe("invalid_session");
    });

    it("are refused in words that the sender's generation has", async () => {
      const reply = (type, payload, v) => client.finish(client.open(type, payload, { v }));
      expect(await reply("core.exec.request", { cmd: "true" }, 1)).toMatchObject({ type: "core.exec.exited" });
      expect(await reply("core.fs.request", { op: { List: { path: "/" } } }, 1)).toMatchObject({
        type: "core.exec.failed",
      });
      expect(await reply("core.fs.request", { op: {} }, 3)).toMatchObject({
        type: "core.fs.response",
        payload: { ok: false },
      });
      const tooOld = await reply("core.tcp.connect", { host: "127.0.0.1", port: 1 }, 3);
      expect(tooOld.payload.message).toBe("core.tcp.connect needs generation 4, not 3");
    });
  });

  it("shuts down politely, then by force, and keeps what was written", async () => {
    const doomed = await agent.sandbox({ driver });
    await doomed.start("trap 'echo saved > /last-words; exit' TERM; touch /a; while :; do sleep 0.1; done");
    await doomed.start("trap '' TERM; touch /b; while :; do sleep 0.1; done");
    await doomed.exec("until ls /a /b; do sleep 0.1; done");
    (await RawClient.relay(agent, doomed)).send(0, "core.shutdown", null, { flags: 4 });
    await expect.poll(async () => (await doomed.refresh()).status).toBe("stopped");
    await expect(doomed.exec("true")).rejects.toMatchObject({ code: "sandbox_not_running" });
    expect((await doomed.resume()).detail).toMatch(/processes are gone/);
    expect(await doomed.files.readText("/last-words")).toBe("saved\n");
  });
}
