import { once } from "node:events";
import { connect } from "node:net";
import { errnoOf } from "../wire/errors.js";
import { timestamp } from "../wire/units.js";

const CONNECT_MS = 3000;

export interface ProbeTarget {
  name: string;
  host: string;
  port: number;
}

export interface ProbeReport {
  timestamp: string;
  results: (ProbeTarget & { ok: boolean; latency_ms?: number; error?: string })[];
}

/** Whether the host can connect out to the places that its configuration names. No request can name another. */
export class Prober {
  latest: ProbeReport | undefined;
  #running: Promise<ProbeReport> | undefined;

  constructor(readonly targets: readonly ProbeTarget[]) {}

  run(): Promise<ProbeReport> {
    this.#running ??= Promise.all(this.targets.map(probe)).then((results) => {
      this.#running = undefined;
      this.latest = { timestamp: timestamp(), results };
      return this.latest;
    });
    return this.#running;
  }
}

async function probe({ name, host, port }: ProbeTarget): Promise<ProbeReport["results"][number]> {
  const start = performance.now();
  const socket = connect({ host, port, signal: AbortSignal.timeout(CONNECT_MS) }).on("error", () => {});
  try {
    await once(socket, "connect");
    return { name, host, port, ok: true, latency_ms: Math.round(performance.now() - start) };
  } catch (error) {
    return { name, host, port, ok: false, error: errnoOf(error)?.replace("ABORT_ERR", "ETIMEDOUT") ?? "failed" };
  } finally {
    socket.destroy();
  }
}
