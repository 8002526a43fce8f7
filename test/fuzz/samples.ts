// One valid payload of each message of the guest protocol, with every field that it can have.
const data = { data: Uint8Array.of(1, 2, 3) };
const failure = { errno: 2, errno_name: "ENOENT", message: "no such file" };

export const ENTRY = {
  ...{ path: "/a/b", kind: "symlink", size: 3, mode: 0o120777, uid: 0, gid: 0, owner: "root", group: "root" },
  ...{ modified: 1, atime: 1, mtime: 1, mtime_ms: 1000, link: "c", resolved: { path: "/a/c", kind: "dir", mode: 0 } },
  metadata: [{ key: "k", value: "v" }],
};
export const PROCESS = { pid: 2, tag: "t", cmd: "sh", args: ["-c"], tty: false, running: true, env: ["A=b"], cwd: "/" };

export const PAYLOADS = {
  "core.init.resolved": { default_user: { uid: 0, gid: 0 } },
  "core.init.ack": {},
  "core.ready": {
    ...{ boot_time_ns: 1, init_time_ns: 2, ready_time_ns: 2n ** 60n, agent_version: "1" },
    hostler: { features: ["credit", "attach", "lifecycle", "metadata", "watch"], claimed: true, prepared: false },
  },
  "core.shutdown": null,
  "core.clock.sync": { unix_time_nanos: 2n ** 60n },
  "core.relay.client.disconnected": { id_start: 1, id_end_exclusive: 9 },
  "core.error": { kind: "invalid_payload", message: "no", offending_type: "core.fs.request" },
  "core.exec.request": {
    ...{ cmd: "ls", args: ["-l"], env: ["A=b"], cwd: "/", user: "root", tty: true, rows: 1, cols: 2 },
    ...{ rlimits: [{ resource: "as", soft: 1, hard: 2n ** 63n }], tag: "t", stdin: true, output: true, timeout_ms: 5 },
  },
  "core.exec.started": { pid: 2, tag: "t", tty: false, offset: 0, ended: false, stdin_closed: false },
  "core.exec.stdin": data,
  "core.exec.stdin.error": failure,
  "core.exec.stdout": { data: new Uint8Array(300) },
  "core.exec.stderr": data,
  "core.exec.resize": { rows: 1, cols: 2 },
  "core.exec.signal": { signal: 9 },
  "core.exec.exited": { code: -1, signal: 9, cause: "timeout" },
  "core.exec.failed": { kind: "not_found", ...failure, stage: "exec" },
  "core.fs.request": { op: { SetStat: { path: "/a", follow_symlink: true, attrs: { mode: 1, size: 2 } } }, user: "u" },
  "core.fs.data": { data: Uint8Array.from(Buffer.from('[{"name":"a","type":"create"}]')) },
  "core.fs.response": { ok: true, data: { Path: "/a", Stat: ENTRY, List: [ENTRY], Handle: 1 } },
  "core.tcp.connect": { host: "localhost", port: 80 },
  "core.tcp.connected": {},
  "core.tcp.data": data,
  "core.tcp.eof": {},
  "core.tcp.close": {},
  "core.tcp.closed": {},
  "core.tcp.failed": { error: "refused" },
  "hostler.hello": { window: 9 },
  "hostler.credit": { bytes: 9 },
  "hostler.cancel": {},
  "hostler.process.attach": { pid: 2, tag: "t", output: true, offset: 1, paces: true, unread: false },
  "hostler.process.gap": { bytes: 9 },
  "hostler.process.list": { env: true },
  "hostler.process.signal_all": { signal: 15 },
  "hostler.configure": {
    ...{ identity: { hostname: "h", entropy: data.data, rehearsal: false }, user: "u", workdir: "/", env: ["A=b"] },
    ...{ volumes: [{ target: "/v", read_only: true }], max_processes: 9 },
  },
  "hostler.flush": { freeze: true },
  "hostler.thaw": {},
  "hostler.disk.allow": { bytes: 1_048_576 },
  "hostler.refresh": { network: { address: 1, gateway: 2 }, secrets: [{ name: "s", value: data.data }], user: "u" },
  "hostler.lifecycle": { request: '"Ping"', own: true },
  "hostler.host.request": { request: 1, body: data.data },
  "hostler.host.response": { request: 1, body: data.data },
  "hostler.reply": {
    ...{ processes: [PROCESS], found: true, answer: Uint8Array.from(Buffer.from('"Pong"')) },
    ...{ blocking: ["a"], connections: 0, quiet_ms: 1 },
  },
};
