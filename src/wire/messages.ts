// The guest protocol: microsandbox's generation 5 (`core.*`) and our announced extensions (`hostler.*`).
import * as z from "zod/mini";
import { bytes, count, flag, i32, list, maybe, orElse, text, u8, u16, u32, u64, words } from "./fields.js";
import { fsOp, fsResult } from "./fs-ops.js";

export const GENERATION = 5;
export const Flag = { none: 0, terminal: 1, start: 2, shutdown: 4 } as const;

/** Stream ids are dealt out in slots of this size: one to each relay client, and the last to the agent. */
const SLOT_SIZE = 33_554_431;

export function slotOf(id: number): number {
  return Math.floor((id - 1) / SLOT_SIZE);
}

export function slotRange(slot: number): { id_start: number; id_end_exclusive: number } {
  return { id_start: slot * SLOT_SIZE + 1, id_end_exclusive: (slot + 1) * SLOT_SIZE };
}

/** What a guest announces. One from an earlier release lacks those at the end. */
export const FEATURES = [
  "credit",
  "attach",
  "configure",
  "lifecycle",
  "unread",
  "file_users",
  "metadata",
  "watch",
  "replace",
  "disk_allowance",
] as const;
export type Feature = (typeof FEATURES)[number];

const nothing = () => z.object({});
const data = () => z.object({ data: bytes });
const failure = { errno: maybe(i32), errno_name: maybe(text), message: words };
const exitCause = z.enum(["timeout", "out_of_memory", "process_limit", "disk_full"]);

const execRequest = () =>
  z.object({
    cmd: text,
    args: orElse(list(text), []),
    env: orElse(list(text), []),
    cwd: maybe(text),
    user: maybe(text),
    tty: orElse(flag, false),
    rows: orElse(u16, 24),
    cols: orElse(u16, 80),
    rlimits: orElse(list(z.object({ resource: text, soft: u64, hard: u64 })), []),
    // Our additions.
    /** A tagged process outlives its reader and can be attached to again. */
    tag: maybe(text),
    /** False connects standard input to /dev/null. */
    stdin: orElse(flag, true),
    /** False reports the start and the exit, but no output. */
    output: orElse(flag, true),
    timeout_ms: maybe(count),
  });

const listedProcess = () =>
  z.object({
    pid: u32,
    tag: text,
    cmd: text,
    args: list(text),
    tty: flag,
    running: flag,
    env: maybe(list(text)),
    cwd: maybe(text),
  });
export type ListedProcess = z.output<ReturnType<typeof listedProcess>>;

const configure = () =>
  z.object({
    /** Makes an anonymous or cloned guest a machine of its own. A rehearsal only goes through the motions. */
    identity: maybe(z.object({ hostname: text, entropy: bytes, rehearsal: orElse(flag, false) })),
    user: maybe(text),
    workdir: maybe(text),
    env: list(text),
    /** In the order of a VM's volume disks. A container's are mounted already. */
    volumes: orElse(list(z.object({ target: text, read_only: flag })), []),
    /** For a VM, whose processes the host cannot count. */
    max_processes: maybe(u32),
  });

const refresh = () =>
  z.object({
    network: maybe(z.object({ address: u32, gateway: u32 })),
    secrets: list(z.object({ name: text, value: bytes })),
    /** Who may read the secrets. */
    user: text,
  });

const hostBound = () => z.object({ request: count, body: bytes });

type Sender = "host" | "guest" | "both";

/** A schema is made when it is first needed: a guest agent starts sooner, and most meet few of these. */
function message<Schema extends z.ZodMiniType>(
  from: Sender,
  generation: number,
  flags: number,
  make: () => Schema,
): { from: Sender; generation: number; flags: number; readonly payload: Schema } {
  let made: Schema | undefined;
  return {
    from,
    generation,
    flags,
    get payload() {
      made ??= make();
      return made;
    },
  };
}

export const catalogue = {
  "core.init.resolved": message("guest", 1, Flag.none, () =>
    z.object({ default_user: z.object({ uid: u32, gid: u32 }) }),
  ),
  "core.init.ack": message("host", 1, Flag.none, nothing),
  "core.ready": message("guest", 1, Flag.none, () =>
    z.object({
      boot_time_ns: u64,
      init_time_ns: u64,
      ready_time_ns: u64,
      agent_version: orElse(text, ""),
      hostler: maybe(z.object({ features: list(text), claimed: orElse(flag, false), prepared: orElse(flag, false) })),
    }),
  ),
  "core.shutdown": message("host", 1, Flag.shutdown, () => z.unknown()),
  "core.clock.sync": message("host", 1, Flag.none, () => z.object({ unix_time_nanos: u64 })),
  "core.relay.client.disconnected": message("host", 1, Flag.none, () =>
    z.object({ id_start: u32, id_end_exclusive: u32 }),
  ),
  "core.error": message("both", 5, Flag.terminal, () =>
    z.object({ kind: text, message: words, offending_type: maybe(text) }),
  ),

  "core.exec.request": message("host", 1, Flag.start, execRequest),
  /** `offset` is the position, in all that the process has written, at which this stream's output begins. */
  "core.exec.started": message("guest", 1, Flag.none, () =>
    z.object({
      pid: u32,
      tag: maybe(text),
      tty: maybe(flag),
      offset: maybe(count),
      ended: maybe(flag),
      stdin_closed: maybe(flag),
    }),
  ),
  "core.exec.stdin": message("host", 1, Flag.none, data),
  "core.exec.stdin.error": message("guest", 1, Flag.none, () => z.object(failure)),
  "core.exec.stdout": message("guest", 1, Flag.none, data),
  "core.exec.stderr": message("guest", 1, Flag.none, data),
  "core.exec.resize": message("host", 1, Flag.none, () => z.object({ rows: u16, cols: u16 })),
  "core.exec.signal": message("host", 1, Flag.none, () => z.object({ signal: i32 })),
  "core.exec.exited": message("guest", 1, Flag.terminal, () =>
    z.object({ code: i32, signal: maybe(u8), cause: maybe(exitCause) }),
  ),
  "core.exec.failed": message("guest", 1, Flag.terminal, () =>
    z.object({ kind: text, ...failure, stage: maybe(text) }),
  ),

  "core.fs.request": message("host", 2, Flag.start, () => z.object({ op: fsOp, user: maybe(text) })),
  "core.fs.data": message("both", 2, Flag.none, data),
  "core.fs.response": message("guest", 2, Flag.terminal, () =>
    z.object({ ok: flag, error: maybe(words), data: maybe(fsResult), errno_name: maybe(text), stage: maybe(text) }),
  ),

  "core.tcp.connect": message("host", 4, Flag.start, () => z.object({ host: text, port: u16 })),
  "core.tcp.connected": message("guest", 4, Flag.none, nothing),
  "core.tcp.data": message("both", 4, Flag.none, data),
  "core.tcp.eof": message("both", 4, Flag.none, nothing),
  "core.tcp.close": message("host", 4, Flag.none, nothing),
  "core.tcp.closed": message("guest", 4, Flag.terminal, nothing),
  "core.tcp.failed": message("guest", 4, Flag.terminal, () => z.object({ error: words })),

  /** The host's half of the announcement. From here on both ends count credit, starting at `window` per stream. */
  "hostler.hello": message("host", 5, Flag.none, () => z.object({ window: u32 })),
  /** Returns the size of data frames that the receiver has passed on. */
  "hostler.credit": message("both", 5, Flag.none, () => z.object({ bytes: u32 })),
  /** Abandons a stream without a reply. A process loses its reader and runs on. */
  "hostler.cancel": message("host", 5, Flag.none, nothing),
  /** Joins a process; the stream then carries the `core.exec.*` messages. It never waits for a reader without `paces`. */
  "hostler.process.attach": message("host", 5, Flag.start, () =>
    z.object({
      pid: maybe(u32),
      tag: maybe(text),
      output: orElse(flag, true),
      offset: orElse(count, 0),
      paces: orElse(flag, true),
      /** Skips what any reader has been sent, and also finds a process of which only the exit is remembered. */
      unread: orElse(flag, false),
    }),
  ),
  /** This reader fell behind another one by more than the replay buffer holds. */
  "hostler.process.gap": message("guest", 5, Flag.none, () => z.object({ bytes: count })),
  "hostler.process.list": message("host", 5, Flag.start, () => z.object({ env: orElse(flag, false) })),
  /** To all that descends from the guest agent. The reply says whether it `found` any. */
  "hostler.process.signal_all": message("host", 5, Flag.start, () => z.object({ signal: u8 })),
  "hostler.configure": message("host", 5, Flag.start, configure),
  /**
   * Writes cached file data to disk. With `freeze`, a VM first stops its commands, so that none of them runs between
   * a restore and the clock and randomness that follow it. A claim or a thaw lets them go on.
   */
  "hostler.flush": message("host", 5, Flag.start, () => z.object({ freeze: orElse(flag, false) })),
  "hostler.thaw": message("host", 5, Flag.none, nothing),
  /** How much more a VM may write to its own disk. Without `bytes` there is no limit, as at the start of each link. */
  "hostler.disk.allow": message("host", 5, Flag.none, () => z.object({ bytes: maybe(count) })),
  /** What may have changed while the guest was not running. It is done before the next message is read. */
  "hostler.refresh": message("host", 5, Flag.start, refresh),
  /** `request` is mvm's JSON. `own` marks those that the agent makes around a pause. */
  "hostler.lifecycle": message("host", 5, Flag.start, () => z.object({ request: text, own: flag })),
  /** A host-bound request from a program in the guest, and its answer. They go on id 0, and `body` is mvm's JSON. */
  "hostler.host.request": message("guest", 5, Flag.none, hostBound),
  "hostler.host.response": message("host", 5, Flag.none, hostBound),
  /** Ends a `hostler.*` request. */
  "hostler.reply": message("guest", 5, Flag.terminal, () =>
    z.object({
      error: maybe(words),
      processes: maybe(list(listedProcess())),
      found: maybe(flag),
      /** To a lifecycle request: mvm's JSON, and what that has no field for. */
      answer: maybe(bytes),
      blocking: maybe(list(text)),
      connections: maybe(u32),
      quiet_ms: maybe(count),
    }),
  ),
};

export type MessageType = keyof typeof catalogue;
/** A payload as its sender writes it. */
export type Draft<T extends MessageType> = z.input<(typeof catalogue)[T]["payload"]>;
/** A payload as its receiver gets it, with the defaults filled in. */
export type Payload<T extends MessageType> = z.output<(typeof catalogue)[T]["payload"]>;
export type Message<T extends MessageType = MessageType> = { [K in T]: { type: K; payload: Payload<K> } }[T];

const dataTypes = ["core.exec.stdin", "core.exec.stdout", "core.exec.stderr", "core.fs.data", "core.tcp.data"] as const;
/** The messages that cost credit. */
export type DataType = (typeof dataTypes)[number];

export function isDataType(type: string): type is DataType {
  return (dataTypes as readonly string[]).includes(type);
}

export function isMessageType(type: string): type is MessageType {
  return Object.hasOwn(catalogue, type);
}
