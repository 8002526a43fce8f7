import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { appendFileSync, mkdirSync } from "node:fs";
import { get, type IncomingMessage } from "node:http";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { stringify } from "smol-toml";
import { lendPackages, ReleaseOrigin } from "../scripts/release-fixtures.js";
import { Hostler } from "../src/sdk/hostler.js";
import { until } from "../src/wire/deadline.js";
import { atMost, type Row, timeInTurns, versus } from "./measure.js";
import { BenchAgent, CLI, type Rig } from "./rig.js";

const UPDATES = 10;
const POLL_MS = 5;
const SERVER = 'require("http").createServer((_, response) => response.end("ok")).listen(8080)';

/** An agent in the foreground, with one sandbox that serves HTTP on a published port. */
class Host implements AsyncDisposable {
  readonly hostler: Hostler;
  port = 0;
  readonly #agent: BenchAgent;
  #process: ChildProcess | undefined;

  constructor(rig: Rig, name: string, settings: object) {
    this.#agent = new BenchAgent(rig, name, 0);
    appendFileSync(join(this.#agent.home, "hostler.toml"), `\n${stringify(settings)}`);
    this.hostler = new Hostler({ home: this.#agent.home, autoStart: false });
  }

  async open(): Promise<void> {
    await this.start();
    const sandbox = await this.hostler.create({ image: "host", ports: [8080] });
    await sandbox.start(["node", "-e", SERVER]);
    this.port = sandbox.info.ports[0]?.hostPort ?? 0;
    await until({ ms: 30_000, waitingFor: "the server" }, () => answers(this.port));
  }

  async start(): Promise<void> {
    const env = { ...process.env, HOSTLER_HOME: this.#agent.home };
    this.#process = spawn(process.execPath, [CLI, "agent"], { env, stdio: "ignore" });
    await this.serving();
  }

  async stop(): Promise<void> {
    if (this.#process?.kill()) await once(this.#process, "exit");
  }

  /** Polls at one pace, so that both figures are rounded alike. */
  async serving(version?: string): Promise<void> {
    for (const end = performance.now() + 60_000; performance.now() < end; await sleep(POLL_MS)) {
      const info = await this.hostler.info().catch(() => undefined);
      if (info && info.version === (version ?? info.version)) return;
    }
    throw new Error("the agent did not come to answer");
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#agent[Symbol.asyncDispose]();
  }
}

/** On a connection of its own. */
async function answers(port: number): Promise<boolean> {
  try {
    const request = get({ host: "127.0.0.1", port, agent: false, signal: AbortSignal.timeout(1000) });
    const [response] = (await once(request, "response")) as [IncomingMessage];
    return (await text(response)) === "ok";
  } catch {
    return false;
  }
}

export async function* update(shared: Rig): AsyncGenerator<Row> {
  const rig = { ...shared, folder: join(shared.folder, "update") };
  mkdirSync(rig.folder);
  lendPackages(rig.folder);
  using origin = await new ReleaseOrigin().listen();
  const versions = Array.from({ length: UPDATES + 1 }, (_, index) => `1000.0.${index}`);
  for (const version of versions) origin.publish(version);
  await using updated = new Host(rig, "updated", { update: { ...origin.settings, health_window: "1s" } });
  await using plain = new Host(rig, "plain", {});
  await updated.open();
  await plain.open();

  let [sent, lost, polling] = [0, 0, true];
  const poll = async (): Promise<void> => {
    for (; polling; sent++, await sleep(POLL_MS)) if (!(await answers(updated.port))) lost++;
  };
  const client = poll();
  const { updates } = updated.hostler.rpc;
  const committed = async (): Promise<boolean> => !(await updates.getUpdateStatus({})).underWay;
  let version = "";
  const [away, start] = await timeInTurns(
    UPDATES,
    {
      // The old agent serves until it has answered this.
      before: async () => {
        ({ version } = await updates.beginUpdate({ url: `${origin.origin}/${versions.shift()}` }));
      },
      work: async () => {
        await updated.serving(version);
        return () => until({ ms: 60_000, waitingFor: "the commit" }, committed);
      },
    },
    { before: () => plain.stop(), work: () => plain.start() },
  ).finally(() => {
    polling = false;
    return client;
  });
  yield atMost(`Requests to a published port lost in ${UPDATES + 1} updates, of ${sent}`, lost, 0, "requests");
  yield versus("The API's absence during an update", away, start, 1 / 2, "a plain start");
}
