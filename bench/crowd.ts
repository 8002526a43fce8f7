// Simulated hosts. Each has its own TLS connection and login at the real broker, and sends what an idle agent does.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import type { NatsConnection } from "@nats-io/transport-node";
import { connectTo } from "../src/broker/broker.js";
import { jittered } from "../src/doors/nats/poller.js";
import { Secret } from "../src/hub/identity.js";
import { type Database, openDatabase } from "../src/hub/store/database.js";
import { addHost } from "../src/hub/store/hosts.js";
import { until } from "../src/wire/deadline.js";
import { randomId } from "../src/wire/names.js";
import { type Inventory, type PollUp, parsePollDown } from "../src/wire/poll.js";
import type { HostReport } from "../src/wire/report.js";

export const WORKLOADS_EACH = 20;
const AT_ONCE = 16;

export class Crowd implements AsyncDisposable {
  /** Those that the hub has answered. */
  polls = 0;
  readonly #hosts: string[] = [];
  readonly #connections: NatsConnection[] = [];
  readonly #timers = new Map<string, NodeJS.Timeout>();

  private constructor(
    private readonly database: Database,
    private readonly hubHome: string,
    private readonly report: HostReport,
    private readonly heartbeatSeconds: number,
  ) {}

  /** `report` is a real agent's. */
  static async open(database: string, hubHome: string, report: HostReport, heartbeatSeconds: number): Promise<Crowd> {
    return new Crowd(await openDatabase(database, console), hubHome, report, heartbeatSeconds);
  }

  /** Not one of the last hundred, so that a page which begins there is full. */
  anyHost(): string {
    return this.#hosts[Math.floor(Math.random() * (this.#hosts.length - 101))] ?? "";
  }

  async growTo(count: number): Promise<void> {
    const [secret, fresh] = [await Secret.of(this.database), [] as string[]];
    await this.database.transaction().execute(async (transaction) => {
      for (let index = this.#hosts.length; index < count; index++)
        fresh.push(await addHost(transaction, "default", `simulated-${index}`));
    });
    const read = (name: string): string => readFileSync(join(this.hubHome, "hub", name), "utf8");
    const [url, ca, waiting] = [
      `tls://localhost:${JSON.parse(read("nats.json")).port}`,
      read("ca.pem"),
      fresh.values(),
    ];
    const work = async (): Promise<void> => {
      for (const user of waiting) {
        const settings = { url, ca, user, password: secret.passwordOf(user), inbox: `corrosion.${user}.reply` };
        // As an agent would, it tries again until the broker has read its users.
        await until({ ms: 60_000, waitingFor: "the broker" }, async () => {
          const connection = await connectTo(settings).catch(() => undefined);
          return (
            connection &&
            this.#live(user, connection).then(
              () => true,
              (error: unknown) => (connection.isClosed() ? false : Promise.reject(error)),
            )
          );
        });
      }
    };
    await Promise.all(Array.from({ length: AT_ONCE }, work));
    this.#hosts.push(...fresh);
    this.#hosts.sort();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const timer of this.#timers.values()) clearTimeout(timer);
    await Promise.all([this.database.destroy(), ...this.#connections.map((connection) => connection.close())]);
  }

  /** Resolves after its first poll. One poll in ten tells of a workload that has changed. */
  async #live(license: string, connection: NatsConnection): Promise<void> {
    const { report, heartbeatSeconds } = this;
    const workloads = Array.from({ length: WORKLOADS_EACH }, (): Inventory["workloads"][number] => ({
      ...{
        id: randomId(),
        kind: "sandbox",
        name: "",
        team: "",
        status: "running",
        driver: "container",
        image: "minimal",
      },
      ...{ createdAt: Date.now(), cpus: 1, memoryMb: 512 },
    }));
    let [version, known] = [0, ""];
    const poll = async (): Promise<void> => {
      const changed = workloads[Math.floor(10 * WORKLOADS_EACH * Math.random())];
      if (changed) [changed.status, version] = [changed.status === "running" ? "asleep" : "running", version + 1];
      const up: PollUp = {
        ...{ format: 1, heartbeatSeconds, remoteAccess: "operate", drivers: ["container"], roomMb: 4096, short: false },
        ...{ report: { ...report, time: new Date() }, events: [], desired: { revision: 0, problem: "" }, jobs: [] },
        ...{ inventoryDigest: `${version}`, inventory: known === `${version}` ? undefined : { workloads, assets: [] } },
      };
      connection.publish(`corrosion.${license}.host.heartbeat`, JSON.stringify({ schema: 2, host: report.host }));
      const reply = await connection.request(`corrosion.${license}.host.sync`, JSON.stringify(up), { timeout: 30_000 });
      known = parsePollDown(reply.data).inventoryDigest;
      this.polls++;
    };
    const later = (ms: number): void => {
      const next = (): void => {
        later(jittered(heartbeatSeconds));
        poll().catch((error: Error) => connection.isClosed() || console.error(`${license}: ${error.message}`));
      };
      this.#timers.set(license, setTimeout(next, ms));
    };
    this.#connections.push(connection);
    await poll();
    // As if they had started at any time, and not all together.
    later(1000 * heartbeatSeconds * Math.random());
  }
}
