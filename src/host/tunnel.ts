// Keeps cloudflared running as a service of its own, and watches it. Nothing here ends it when the agent leaves.
import { once } from "node:events";
import { get, type IncomingMessage } from "node:http";
import type { Check } from "../core/driver.js";
import type { Events } from "../core/events.js";
import type { Helper } from "../linux/helper.js";
import { readTextFile } from "../linux/text-file.js";
import { tailOf } from "../linux/tool.js";
import { HostlerError, messageOf } from "../wire/errors.js";
import type { TunnelReport } from "../wire/report.js";
import { requireTunnelToken, TUNNEL_UNIT } from "../wire/tunnel.js";

const PROBE_MS = 2000;

const PACE = {
  /** From one repair to the next. It doubles for as long as they do not help. */
  firstPauseMs: 30_000,
  longestPauseMs: 15 * 60_000,
  /** cloudflared reconnects by itself, and a restart does not mend the line. */
  patienceMs: 5 * 60_000,
};

export interface TunnelSettings {
  token?: string | undefined;
  tokenFile?: string | undefined;
  metricsPort: number;
}

export interface TunnelOptions {
  helper: Pick<Helper, "call">;
  events: Pick<Events, "publish">;
  hasSystemd: boolean;
  /** Whether this agent has installed the service. It removes no other. */
  installed: { get(): boolean | undefined; put(value: boolean): void };
}

type Readiness = Pick<TunnelReport, "state" | "connections">;

/** cloudflared answers 200 with a connection to Cloudflare and 503 without, and counts them in the body. */
async function askReadiness(port: number): Promise<Readiness> {
  const signal = AbortSignal.timeout(PROBE_MS);
  const request = get({ host: "127.0.0.1", port, path: "/ready", agent: false, signal }).on("error", () => {});
  try {
    const [response] = (await once(request, "response")) as [IncomingMessage];
    const body = tailOf(response);
    await once(response, "end", { signal });
    const { readyConnections: connections } = JSON.parse(body());
    if (!Number.isInteger(connections)) return { state: "down" };
    return { state: response.statusCode === 200 ? "connected" : "disconnected", connections };
  } catch {
    return { state: "down" };
  }
}

function tokenOf({ token, tokenFile = "" }: TunnelSettings): string {
  if (token) return token;
  const text = readTextFile(tokenFile);
  try {
    return requireTunnelToken(text);
  } catch (error) {
    throw new HostlerError("invalid_request", `${tokenFile}: ${messageOf(error)}`);
  }
}

export class Tunnel {
  #seen: (Readiness & { since: number }) | undefined;
  #problem: string | undefined;
  /** The token and port that the helper was last asked for, and whether that worked. */
  #asked = { wish: "", isMet: false };
  #backOff = { attempts: 0, until: 0 };
  #tending: Promise<void> | undefined;

  constructor(
    private readonly options: TunnelOptions,
    public settings: TunnelSettings | undefined,
  ) {}

  /** One look, and whatever it calls for. It never rejects, and does not overlap with another. */
  tend(): Promise<void> {
    this.#tending ??= this.#tendOnce()
      .catch((error: unknown) => {
        if (this.#problem !== messageOf(error))
          this.options.events.publish("tunnel.failed", "tunnel", messageOf(error));
        this.#problem = messageOf(error);
      })
      .finally(() => {
        this.#tending = undefined;
      });
    return this.#tending;
  }

  /** As it is now. Undefined if there is no tunnel. */
  async report(): Promise<TunnelReport | undefined> {
    if (!this.settings) return undefined;
    const { since, ...readiness } = await this.#look(this.settings);
    const managed = this.#whyOnlyWatched() === undefined;
    return { ...readiness, since: new Date(since).toISOString(), managed, problem: this.#problem };
  }

  async checks(): Promise<Check[]> {
    const [report, watched] = [await this.report(), this.#whyOnlyWatched()];
    if (!report) return [];
    const isWell = report.state === "connected" && !report.problem;
    const advice = watched
      ? `only watched, since ${watched}; run cloudflared yourself, with --metrics 127.0.0.1:${this.settings?.metricsPort}`
      : (report.problem ?? `see "journalctl -u ${TUNNEL_UNIT}"`);
    const status = !isWell ? "missing" : watched ? "limited" : "ok";
    return [{ name: "tunnel", status, detail: status === "ok" ? report.state : `${report.state}; ${advice}` }];
  }

  #whyOnlyWatched(): string | undefined {
    if (!this.options.hasSystemd) return "this machine does not run systemd";
    return this.settings?.token || this.settings?.tokenFile ? undefined : "[tunnel] has no token";
  }

  async #look({ metricsPort }: TunnelSettings): Promise<Readiness & { since: number }> {
    const readiness = await askReadiness(metricsPort);
    const before = this.#seen;
    const isSame = before?.state === readiness.state;
    if (!isSame) this.options.events.publish(`tunnel.${readiness.state}`, "tunnel");
    this.#seen = { ...readiness, since: isSame ? before.since : Date.now() };
    return this.#seen;
  }

  async #tendOnce(): Promise<void> {
    const { helper, events, installed, hasSystemd } = this.options;
    const { settings } = this;
    const seen = settings && (await this.#look(settings));
    if (!settings || !seen || this.#whyOnlyWatched()) {
      if (!hasSystemd || !installed.get() || !this.#isTimeFor("none")) return;
      await helper.call("tunnel", { action: "remove" });
      installed.put(false);
      this.#problem = undefined;
      return events.publish("tunnel.removed", "tunnel");
    }
    const [token, { metricsPort }] = [tokenOf(settings), settings];
    const wish = `${metricsPort} ${token}`;
    const isMet = this.#asked.isMet && this.#asked.wish === wish;
    if (isMet) {
      this.#problem = undefined;
      // One good look proves little of a service that keeps falling over.
      if (seen.state === "connected" && performance.now() >= this.#backOff.until) this.#backOff.attempts = 0;
      if (seen.state === "connected") return;
      if (seen.state === "disconnected" && Date.now() - seen.since < PACE.patienceMs) return;
    }
    if (!this.#isTimeFor(wish)) return;
    installed.put(true);
    const { changed } = await helper.call("tunnel", { action: "run", token, metricsPort, restart: isMet });
    [this.#asked.isMet, this.#problem] = [true, undefined];
    if (changed || isMet)
      events.publish("tunnel.restarted", "tunnel", changed ? "with new settings" : `it was ${seen.state}`);
  }

  /** If so, counts an attempt. A new wish need not wait. */
  #isTimeFor(wish: string): boolean {
    const { firstPauseMs, longestPauseMs } = PACE;
    if (wish !== this.#asked.wish) this.#backOff = { attempts: 0, until: 0 };
    const { attempts, until } = this.#backOff;
    if (performance.now() < until) return false;
    this.#asked = { wish, isMet: false };
    const pauseMs = Math.min(longestPauseMs, firstPauseMs * 2 ** attempts);
    this.#backOff = { attempts: attempts + 1, until: performance.now() + pauseMs };
    return true;
  }
}
