// The host's place in a fleet: from [agent], or else from `hostler join`, which takes effect at once.

import { readFileSync } from "node:fs";
import { ACCESS_LEVELS, type Access } from "../core/authority/policy.js";
import type { Check } from "../core/driver.js";
import { factOf } from "../core/facts.js";
import type { Progress } from "../core/image.js";
import type { Store } from "../core/store.js";
import type { Door, Membership } from "../doors/connect/door.js";
import { HubFront } from "../doors/connect/hub-front.js";
import { NatsDoor } from "../doors/nats/door.js";
import { Telemetry } from "../host/telemetry.js";
import { replaceFileSync } from "../linux/replace-file.js";
import { HostlerError, unless } from "../wire/errors.js";
import { FULL_ACCESS_REMEDY, FULL_ACCESS_RISK } from "../wire/full-access.js";
import { randomId } from "../wire/names.js";
import type { PollUp } from "../wire/poll.js";
import type { Config } from "./config.js";

/** The licence is apart from the sealed rest, since it names the host even if the key is lost. */
type Joined = { license: string; sealed: string } | null;

export function hostIdOf({ agent }: Config, store: Store): string {
  const own = factOf<string>(store, "host");
  const id = (!agent.nats_url && factOf<Joined>(store, "fleet").get()?.license) || agent.license_id || own.get();
  if (id) return id;
  own.put(`host-${randomId()}`);
  return own.get() as string;
}

/** Unless its owner has set a level, a replacement gives the hub no more than the lost host did. */
export function remoteAccessOf({ agent }: Config, store: Store): Access {
  const defaults = [agent.operator_key ? "operate" : "full", factOf<Access>(store, "inherited access").get()];
  return agent.remote_access ?? ACCESS_LEVELS.find((level) => defaults.includes(level)) ?? "observe";
}

export class Fleet {
  #open: { door: NatsDoor; front: HubFront } | undefined;
  #license = "";

  constructor(
    private readonly config: Config,
    private readonly parts: () => Omit<Door, "caller">,
  ) {}

  /** Empty outside a fleet. */
  get license(): string {
    return this.#license;
  }

  get isPolled(): boolean {
    return this.#open?.door.isPolled ?? false;
  }

  checks(): Check[] {
    if (!this.#license) return [];
    const { remoteAccess } = this.parts().core.authority;
    const name = "remote access";
    if (remoteAccess !== "full") return [{ name, status: "ok", detail: remoteAccess }];
    return [{ name, status: "limited", detail: `it is full, so ${FULL_ACCESS_RISK}; ${FULL_ACCESS_REMEDY}` }];
  }

  open(): void {
    const membership = this.#membership();
    if (!membership) return;
    const parts = this.parts();
    const { core, agent } = parts;
    const front = new HubFront(parts);
    const door = new NatsDoor(
      { ...membership, heartbeatSeconds: this.config.agent.heartbeat_seconds, probes: this.config.probe },
      {
        ...{ ...parts, telemetry: new Telemetry(), log: core.log, accept: front.accept },
        parseDesired: agent.parseDesired,
        taken: factOf<PollUp["desired"]>(core.store, "polled"),
        configuration: () => unless(["ENOENT", "EACCES"], () => readFileSync(agent.configFile, "base64")) ?? "",
      },
    );
    [this.#open, this.#license] = [{ door, front }, membership.license];
  }

  /** Without a membership, it leaves. */
  async join(membership: Membership | undefined): Promise<void> {
    this.requireFree();
    const { core, data, reconciler } = this.parts();
    await this.close();
    core.store.together(() => {
      const joined = membership && {
        license: membership.license,
        sealed: data.sealer.seal(JSON.stringify(membership)),
      };
      factOf<Joined>(core.store, "fleet").put(joined ?? null);
      factOf<PollUp["desired"]>(core.store, "polled").put({ revision: 0, problem: "" });
      reconciler.forgetGeneration("hub");
    });
    core.store.sync();
    data.audit.append({
      actor: "socket",
      action: membership ? "join" : "leave",
      target: membership?.license ?? "",
      outcome: "done",
      detail: membership?.url,
    });
    this.open();
  }

  inherit(configuration: string, access: Access, progress: Progress): void {
    const { core, agent } = this.parts();
    const { store, authority } = core;
    factOf<Access>(store, "inherited access").put(access);
    store.sync();
    authority.remoteAccess = remoteAccessOf(this.config, store);
    if (!configuration) return;
    const file = `${agent.configFile}.recovered`;
    replaceFileSync(file, Buffer.from(configuration, "base64"), 0o600);
    progress(`the lost host's settings are in ${file}; copy what still holds, above all operator_key`);
  }

  requireFree(): void {
    if (!this.config.agent.nats_url) return;
    throw new HostlerError(
      "conflict",
      'this host\'s fleet is set by [agent] nats_url; take that out, and run "hostler shutdown"',
    );
  }

  async close(): Promise<void> {
    const open = this.#open;
    [this.#open, this.#license] = [undefined, ""];
    await open?.door.close();
    await open?.front.close();
  }

  #membership(): Membership | undefined {
    const { nats_url: url, license_id: license, nats_password: password } = this.config.agent;
    if (url && license) return { url, license, password };
    const { core, data } = this.parts();
    const joined = factOf<Joined>(core.store, "fleet").get();
    try {
      return joined ? JSON.parse(data.sealer.open(joined.sealed)) : undefined;
    } catch (err) {
      core.log.warn({ err }, 'cannot read the credentials for the hub; run "hostler join" again');
      return undefined;
    }
  }
}
