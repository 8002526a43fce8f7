// The agent's half of an update: it fetches, checks and stages a release, and leaves the rest to its warden.
import type { Audit } from "../core/audit.js";
import type { Principal } from "../core/authority/principal.js";
import { factOf } from "../core/facts.js";
import { migrations } from "../core/migrations.js";
import type { Core } from "../core/parts.js";
import { VERSION } from "../wire/build-info.js";
import { HostlerError, messageOf, unless } from "../wire/errors.js";
import { randomId } from "../wire/names.js";
import { RateLimit } from "../wire/rate-limit.js";
import { allowedUrl, shown } from "./download.js";
import { Fallback } from "./fallback.js";
import { admitOnTrial } from "./probation.js";
import { fetchRelease, unpack } from "./release.js";
import type { UpdateSettings } from "./settings.js";
import { type Journal, newSlot, Slots, type Trial } from "./slots.js";
import { isNewer } from "./version.js";

const VERDICT_POLL_MS = 250;

export interface UpdaterOptions {
  home: string;
  core: Core;
  audit: Audit;
  warded: boolean;
  /** As the configuration has them now. Throws if an agent could not start with it. */
  settings(): UpdateSettings | undefined;
  /** Stops this agent, once the call that asked has been answered. */
  leave(): void;
}

export interface Order {
  url?: string | undefined;
  /** The only one that will do. */
  version?: string | undefined;
  id?: string;
  signal?: AbortSignal;
}

export class Updater {
  readonly #slots: Slots;
  readonly #fallback: Fallback;
  readonly #closed = new AbortController();
  readonly #refusals = new RateLimit<string>({ burst: 30, perSecond: 0.5 });
  #timer: NodeJS.Timeout | undefined;
  #staging = false;
  #pruned: Promise<void> = Promise.resolve();

  constructor(private readonly options: UpdaterOptions) {
    this.#slots = new Slots(options.home);
    this.#fallback = new Fallback(this.#slots);
    if (!options.warded) return;
    options.core.authority.probation = (caller, operation) => {
      const { trial } = this.status();
      if (trial) admitOnTrial(trial, this.#fallback, caller, operation);
    };
    this.#timer = setInterval(() => unless(["EMFILE", "ENFILE"], () => this.status()), VERDICT_POLL_MS);
    this.status();
  }

  get isBusy(): boolean {
    return this.#staging || this.#timer !== undefined;
  }

  /** The first call to find a trial over also ends the probation. */
  status(): Journal & { slot: string | undefined } {
    const journal = this.#slots.read();
    if (this.#timer && !journal.trial) this.#takeVerdict(journal);
    return { ...journal, slot: this.#slots.current };
  }

  /** Throws why no update can begin now. */
  ready(): UpdateSettings {
    const settings = this.options.settings();
    if (!settings)
      throw new HostlerError("unsupported", "this host takes no updates; set key and origin under [update]");
    if (!this.options.warded)
      throw new HostlerError(
        "conflict",
        'this agent was started before [update] was set; run "hostler shutdown" first',
      );
    if (this.status().trial || this.#staging)
      throw new HostlerError("conflict", 'another update is under way; see "hostler update status"');
    return settings;
  }

  urlOf({ url, origin }: UpdateSettings, given: string | undefined): URL {
    const chosen = given || url;
    if (chosen) return allowedUrl(chosen, origin);
    throw new HostlerError("invalid_request", "give the release's URL, or set url under [update]");
  }

  /** When this resolves, the release is staged and this agent is about to leave. */
  async begin(caller: Principal, order: Order): Promise<Trial> {
    const { core, audit, leave } = this.options;
    try {
      core.authority.authorise(caller, "update-agent");
      const settings = this.ready();
      this.#staging = true;
      const trial = await this.#stage(caller, order, settings).catch((error: unknown) => {
        this.#staging = false;
        this.#prune();
        throw error;
      });
      leave();
      return trial;
    } catch (error) {
      if (!this.#closed.signal.aborted && this.#refusals.take(caller.door) === 0)
        audit.note({
          actor: caller.door,
          action: "update",
          target: "",
          outcome: "refused",
          detail: messageOf(error),
        });
      throw error;
    }
  }

  close(): void {
    this.#closed.abort(new HostlerError("host_draining", "the agent is shutting down; try again in a moment"));
    if (this.#timer) this.#fallback.note("stopped");
    clearInterval(this.#timer);
  }

  async #stage(caller: Principal, order: Order, settings: UpdateSettings): Promise<Trial> {
    const signal = AbortSignal.any([this.#closed.signal, ...(order.signal ? [order.signal] : [])]);
    const url = this.urlOf(settings, order.url);
    const release = await fetchRelease(url, settings, signal);
    const { version } = release;
    this.#requireWanted(caller, order, version);
    const slot = newSlot(version);
    await this.#pruned;
    await unpack(release, this.#slots.pathOf(slot));
    signal.throwIfAborted();
    const { healthWindowMs, healthTimeoutMs } = settings;
    const trial: Trial = {
      ...{ id: order.id ?? randomId(), phase: "staged", version, slot, from: VERSION, fromSlot: this.#slots.current },
      ...{ schema: migrations.length, healthWindowMs, healthTimeoutMs, attempts: 0 },
    };
    const detail = `from ${shown(url)}, to replace ${VERSION}`;
    this.options.audit.append({ actor: caller.door, action: "update", target: version, outcome: "staged", detail });
    this.#slots.record(trial);
    return trial;
  }

  #requireWanted(caller: Principal, order: Order, version: string): void {
    if (order.version && order.version !== version)
      throw new HostlerError("conflict", `the release is version ${version}, and ${order.version} was asked for`);
    if (!isNewer(version, VERSION))
      throw new HostlerError("conflict", `the release is version ${version}, which is not newer than this ${VERSION}`);
    if (!this.options.core.authority.allows(caller, "retry-rejected") && this.#slots.read().failed.includes(version)) {
      const advice = "only the machine's owner or a signed job may try it again";
      throw new HostlerError("forbidden", `version ${version} was rolled back on this host; ${advice}`);
    }
  }

  #takeVerdict({ last }: Journal): void {
    const { core, audit } = this.options;
    clearInterval(this.#timer);
    this.#timer = undefined;
    core.authority.probation = undefined;
    this.#prune();
    const audited = factOf<string>(core.store, "update");
    if (!last || audited.get() === last.id) return;
    try {
      const outcome = last.committed ? "committed" : "rolled back";
      audit.append({ actor: "warden", action: "update", target: last.version, outcome, detail: last.detail });
      audited.put(last.id);
    } catch (err) {
      core.log.warn({ err }, "could not audit an update");
    }
  }

  #prune(): void {
    this.#pruned = this.#pruned
      .then(() => (this.#slots.read().trial ? undefined : this.#slots.prune()))
      .catch((err: unknown) => this.options.core.log.warn({ err }, "could not remove an old release"));
  }
}
