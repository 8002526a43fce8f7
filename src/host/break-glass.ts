// The agent's part in break-glass: it hands jobs to the helper, and copies root's journal into the audit log.
import { statSync } from "node:fs";
import type { Audit } from "../core/audit.js";
import type { Check } from "../core/driver.js";
import { factOf } from "../core/facts.js";
import type { JobAction } from "../core/jobs/jobs.js";
import type { Core } from "../core/parts.js";
import { BreakGlassRecords } from "../linux/break-glass-records.js";
import type { Helper } from "../linux/helper.js";
import { isAlive } from "../linux/processes.js";
import type { Address } from "../wire/address.js";
import {
  accessAskedBy,
  type BreakGlassStatus,
  describeOpening,
  noConsent,
  type Terms,
  WHOLE_HOST,
} from "../wire/break-glass.js";
import { HostlerError } from "../wire/errors.js";
import { ED25519, type PublicKey } from "../wire/minisign.js";

const COPY_EVERY_MS = 2000;
/** A warden that the agent cannot see may only be hidden from it, so root is not asked about that at every look. */
const SETTLE_EVERY_MS = 60_000;
const CURSOR = "break-glass-journal";
const RENEW =
  'operator_key, the host\'s id or [break_glass] listen has changed since the owner consented; run "hostler break-glass consent" again';

export interface BreakGlassOptions {
  home: string;
  core: Pick<Core, "store" | "events" | "log">;
  audit: Audit;
  helper: Helper;
  hostId(): string;
  operatorKey: PublicKey | undefined;
  listen: Address;
}

function spelled({ id, key }: PublicKey): string {
  const point = Buffer.from(key.export({ format: "jwk" }).x ?? "", "base64url");
  return Buffer.concat([Buffer.from(ED25519), Buffer.from(id, "hex").reverse(), point]).toString("base64");
}

export class BreakGlass {
  readonly #records: BreakGlassRecords;
  #timer: NodeJS.Timeout | undefined;
  #settled = { subject: "", at: 0 };

  constructor(private readonly options: BreakGlassOptions) {
    this.#records = new BreakGlassRecords(BreakGlassRecords.folderFor(options.home, statSync(options.home).uid));
  }

  /** These checks give an early, clear refusal. Those that count are the helper's. */
  readonly action: JobAction = {
    bind: (target) => {
      if (target === WHOLE_HOST || target === this.options.hostId()) return { incarnation: WHOLE_HOST };
      throw new HostlerError(
        "not_found",
        `the target of break-glass is "${WHOLE_HOST}", or "${this.options.hostId()}"`,
      );
    },
    admit: (job) => {
      accessAskedBy(job.arguments);
      if (!this.#records.consent.read()) throw noConsent();
      if (this.#isOutdated()) throw new HostlerError("forbidden", RENEW);
    },
    run: async ({ nonce }, _resumed, signed) => {
      const { helper, home } = this.options;
      // After a crash it is not tried again: nobody would be waiting to use it.
      if (signed) {
        const job = Buffer.from(signed.bytes).toString("base64");
        await helper.call("break-glass", { action: "open", home, job, signature: signed.signature });
      }
      const { open } = this.status();
      if (open && this.#records.grant.read()?.nonce === nonce) return describeOpening(open);
      throw new HostlerError("conflict", "it was interrupted, or has ended already; make a new job");
    },
  };

  /** What the owner would consent to now. */
  terms(): Terms {
    const { hostId, operatorKey, listen } = this.options;
    if (operatorKey) return { hostId: hostId(), operatorKey: spelled(operatorKey), listen };
    const advice = 'make one with "hostler job keygen", set it under [agent], and restart the agent';
    throw new HostlerError("invalid_request", `break-glass needs an operator_key; ${advice}`);
  }

  /** Also brings the audit log up to date. */
  status(): BreakGlassStatus {
    this.catchUp();
    return this.#records.status();
  }

  checks(): Check[] {
    const { state, open } = this.status();
    if (state === "off") return [];
    if (this.#isOutdated()) return [{ name: "break-glass", status: "missing", detail: RENEW }];
    return [{ name: "break-glass", status: "ok", detail: open ? describeOpening(open) : "consented to, and closed" }];
  }

  start(): void {
    const look = (): void => {
      this.catchUp();
      this.#settle().catch((err: unknown) => this.options.core.log.warn({ err }, "could not check on break-glass"));
    };
    this.#timer = setInterval(look, COPY_EVERY_MS);
    look();
  }

  stop(): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
    // After an uninstall there is no later agent to do it.
    this.catchUp();
  }

  /** A crash between an entry and the cursor repeats that entry, and loses none. */
  catchUp(): void {
    const { core, audit, hostId } = this.options;
    const cursor = factOf<number>(core.store, CURSOR);
    try {
      for (const { event, end } of this.#records.eventsAfter(cursor.get() ?? 0)) {
        if (event) {
          const { actor, outcome, time, detail } = event;
          audit.append({
            actor,
            outcome,
            action: "break-glass",
            target: hostId(),
            detail: `at ${time} ${detail}`.trim(),
          });
          core.events.publish(`break_glass.${outcome}`, hostId(), detail);
        }
        cursor.put(end);
      }
    } catch (err) {
      core.log.warn({ err }, "could not copy break-glass into the audit log");
    }
  }

  #isOutdated(): boolean {
    const { givenAt, ...consented } = this.#records.consent.read() ?? {};
    return !this.options.operatorKey || JSON.stringify(consented) !== JSON.stringify(this.terms());
  }

  /** After a reboot, or a kill of its warden, a grant is dead, but root has yet to write that down. */
  async #settle(): Promise<void> {
    const grant = this.#records.grant.read();
    if (!grant) return;
    const warden = this.#records.wardenOf(grant)?.process;
    if (warden && isAlive(warden) && Date.now() < Date.parse(grant.until) + COPY_EVERY_MS) return;
    const [subject, at] = [`${grant.nonce} ${warden?.pid}`, performance.now()];
    if (subject === this.#settled.subject && at < this.#settled.at + SETTLE_EVERY_MS) return;
    this.#settled = { subject, at };
    await this.options.helper.call("break-glass", { action: "settle", home: this.options.home });
    if (this.#timer) this.catchUp();
  }
}
