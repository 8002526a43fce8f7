import { readdir } from "node:fs/promises";
import { uptime } from "node:os";
import type { Duplex } from "node:stream";
import { asUser } from "../linux/credentials.js";
import { signalDescendants } from "../linux/processes.js";
import { VERSION } from "../wire/build-info.js";
import { errnoOf, HostlerError, messageOf } from "../wire/errors.js";
import { type Draft, FEATURES, type Message, type Payload } from "../wire/messages.js";
import { Connection } from "./connection.js";
import { Defaults } from "./defaults.js";
import { Children } from "./exec/children.js";
import type { Pressure } from "./exec/pressure.js";
import { handOver, makeDirectory } from "./files/changes.js";
import { Files } from "./files/files.js";
import { HostSocket } from "./host-socket.js";
import { writeIdentity, writeResolver } from "./identity.js";
import { Integrations } from "./lifecycle/integrations.js";
import { Lifecycle } from "./lifecycle/lifecycle.js";
import type { GuestMachine } from "./machine.js";
import { eraseSecrets, writeSecrets } from "./secrets.js";
import { shutDown } from "./shutdown.js";
import type { Stream } from "./stream.js";
import { forwardTcp } from "./tcp.js";

const FIRST_CONTACT_MS = 60_000;
/** After the claim. The sandbox's first commands, which may start what is checked, go ahead. */
const FIRST_HEALTH_CHECK_MS = 1000;

/** Serves one host connection at a time. The commands belong to it, not to the connection, and so outlive hosts. */
export class GuestAgent {
  readonly #defaults = new Defaults();
  readonly #files = new Files(this.#defaults);
  readonly #children: Children;
  readonly #lifecycle: Lifecycle;
  readonly #hostSocket = new HostSocket((request, body) => {
    if (this.#connected) this.#connection?.send(0, "hostler.host.request", { request, body });
    return this.#connected;
  });
  #connection: Connection | undefined;
  #connected = false;
  #address: number | undefined;
  /** Made when the first host acknowledges us, and repeated to each later one. */
  #ready: Draft<"core.ready"> | undefined;
  #claimed = false;
  #stopping = false;

  constructor(
    private readonly machine: GuestMachine,
    pressure: Pressure,
  ) {
    this.#defaults.expendable = machine.ownsSurroundings;
    this.#children = new Children(this.#defaults, pressure);
    this.#lifecycle = new Lifecycle(machine, this.#children, new Integrations(this.#children, this.#defaults));
  }

  start(): void {
    const abandoned = setTimeout(() => this.#leaveIfUnclaimed(), FIRST_CONTACT_MS);
    this.machine.listen((link) => {
      clearTimeout(abandoned);
      this.#accept(link);
    });
    if (this.machine.ownsSurroundings) this.#hostSocket.listen();
  }

  #accept(link: Duplex): void {
    this.#release(() => true);
    this.#hostSocket.hostLeft();
    this.#connection?.close();
    // A new host does not know of the last one's limit, and sets its own if it is short of space.
    this.machine.allowDisk?.();
    const connection: Connection = new Connection(link, {
      request: (message, stream) => this.#serve(message, stream),
      notice: (message) => this.#heed(message),
      closed: () => {
        if (this.#connection !== connection) return;
        this.#connected = false;
        this.#release(() => true);
        this.#hostSocket.hostLeft();
        this.#leaveIfUnclaimed();
      },
    });
    this.#connection = connection;
    if (this.#ready) this.#announce(this.#ready);
    else connection.send(0, "core.init.resolved", { default_user: { uid: 0, gid: 0 } });
  }

  #announce(ready: Draft<"core.ready">): void {
    const hostler = { features: [...FEATURES], claimed: this.#claimed, prepared: this.#lifecycle.prepared };
    this.#connection?.send(0, "core.ready", { ...ready, hostler });
    this.#connected = true;
  }

  #serve({ type, payload }: Message, stream: Stream): void {
    const reply = (work: Promise<Draft<"hostler.reply">> | Promise<void>): void => {
      work.then(
        (result) => stream.send("hostler.reply", result ?? {}),
        (error: unknown) => stream.send("hostler.reply", { error: messageOf(error) }),
      );
    };
    if (type === "core.exec.request") this.#children.exec(payload, stream);
    else if (type === "core.fs.request") void this.#files.serve(payload, stream);
    else if (type === "core.tcp.connect") forwardTcp(payload, stream);
    else if (type === "hostler.process.attach") this.#children.attach(payload, stream);
    else if (type === "hostler.process.list")
      stream.send("hostler.reply", { processes: this.#children.list(payload.env) });
    else if (type === "hostler.process.signal_all")
      stream.send("hostler.reply", { found: signalDescendants(payload.signal) });
    else if (type === "hostler.configure") reply(this.#configure(payload));
    else if (type === "hostler.flush") reply(this.#flush(payload.freeze));
    else if (type === "hostler.refresh") reply(this.#refresh(payload));
    else if (type === "hostler.lifecycle") {
      reply(this.#lifecycle.serve(JSON.parse(payload.request), payload.own, () => stream.open));
    }
  }

  #heed({ type, payload }: Message): void {
    if (type === "core.init.ack" && !this.#ready) {
      this.#ready = readyPayload();
      this.#announce(this.#ready);
    } else if (type === "core.clock.sync") this.machine.syncClock(BigInt(payload.unix_time_nanos));
    else if (type === "hostler.disk.allow") this.machine.allowDisk?.(payload.bytes);
    else if (type === "hostler.thaw") this.machine.thaw?.();
    else if (type === "hostler.host.response") this.#hostSocket.answered(payload.request, payload.body);
    else if (type === "core.relay.client.disconnected") {
      this.#release((id) => id >= payload.id_start && id < payload.id_end_exclusive);
    } else if (type === "core.shutdown" && !this.#stopping && this.machine.ownsSurroundings) {
      this.#stopping = true;
      void shutDown(this.machine);
    }
  }

  /** Without volumes or a working directory it awaits nothing, and so is done before the next message is read. */
  async #configure(settings: Payload<"hostler.configure">): Promise<void> {
    const { identity, user, workdir, env, volumes } = settings;
    const account = this.#defaults.account(user || "0");
    try {
      asUser(account, () => {});
    } catch (cause) {
      const message = `user "${user}" has an id that this sandbox lacks (${errnoOf(cause)}); see "hostler doctor"`;
      throw new HostlerError("invalid_request", message, { cause });
    }
    this.machine.configure(settings);
    if (identity) writeIdentity(identity.hostname, identity.entropy);
    for (const { target, read_only } of volumes) {
      // A new volume belongs to its first user.
      if (!read_only && (await readdir(target)).every((name) => name === "lost+found")) await handOver(target, account);
    }
    if (workdir) await makeDirectory(workdir, account);
    Object.assign(this.#defaults, { user: user || "0", workdir: workdir || undefined, env });
    if (identity?.rehearsal) return;
    this.#claimed = true;
    this.machine.thaw?.();
    if (this.machine.ownsSurroundings) setTimeout(() => this.#lifecycle.integrations.load(), FIRST_HEALTH_CHECK_MS);
  }

  async #refresh({ network, secrets, user }: Payload<"hostler.refresh">): Promise<void> {
    writeSecrets(secrets, () => this.#defaults.account(user || "0"));
    if (network?.address === this.#address) return;
    this.machine.setAddress?.(network);
    if (network) writeResolver(network.gateway);
    this.#address = network?.address;
  }

  async #flush(freeze: boolean): Promise<void> {
    if (freeze && this.machine.freeze) {
      await this.machine.freeze();
      eraseSecrets();
    }
    await this.machine.flush();
  }

  #release(matches: (streamId: number) => boolean): void {
    this.#connection?.cancelStreams(matches);
    this.#files.handles.closeOpenedBy(matches);
  }

  #leaveIfUnclaimed(): void {
    if (!this.#claimed && this.machine.leavesUnclaimed) void this.machine.halt();
  }
}

function readyPayload(): Draft<"core.ready"> {
  const nanos = (seconds: number): bigint => BigInt(Math.max(0, Math.round(seconds * 1e9)));
  const [now, running] = [uptime(), process.uptime()];
  return {
    boot_time_ns: nanos(now - running),
    init_time_ns: nanos(running),
    ready_time_ns: nanos(now),
    agent_version: VERSION,
  };
}
