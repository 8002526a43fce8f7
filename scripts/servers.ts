// The servers that the tests and the benchmark of a fleet run: Debian's PostgreSQL, and a hub.
import { type ChildProcess, execFileSync, type SpawnOptions, spawn } from "node:child_process";
import { once } from "node:events";
import { chownSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { freePort } from "../src/hub/front/listener.js";
import { until } from "../src/wire/deadline.js";

const POSTGRES = "/usr/lib/postgresql";

/** A program that says on standard error when it is ready. It can be killed, and started again. */
export class Server {
  log = "";
  #child: ChildProcess | undefined;

  constructor(
    private readonly argv: string[],
    private readonly ready: string,
    private readonly options: SpawnOptions = {},
  ) {}

  get pid(): number {
    return this.#child?.pid ?? 0;
  }

  get running(): boolean {
    return this.#child?.exitCode === null && this.#child.signalCode === null;
  }

  async start(): Promise<this> {
    const [[program = "", ...args], from] = [this.argv, this.log.length];
    this.#child = spawn(program, args, { ...this.options, stdio: ["ignore", "ignore", "pipe"] });
    this.#child.stderr?.setEncoding("utf8").on("data", (text) => {
      this.log += text;
    });
    await until({ ms: 60_000, waitingFor: program }, () => {
      if (!this.running) throw new Error(`${program} exited: ${this.log.slice(from)}`);
      return this.log.includes(this.ready, from);
    });
    return this;
  }

  async kill(signal: NodeJS.Signals = "SIGKILL"): Promise<void> {
    if (this.running && this.#child?.kill(signal)) await once(this.#child, "exit");
  }
}

export function hubProcess(home: string, flags: string[], env: NodeJS.ProcessEnv = {}): Server {
  const options = { env: { ...process.env, ...env, HOSTLER_HOME: home } };
  return new Server([process.execPath, resolve("dist/hostler.cjs"), "hub", ...flags], "hub ready", options);
}

export interface Postgres extends AsyncDisposable {
  url: string;
  server: Server;
}

/** With its default settings, on loopback. */
export async function startPostgres(): Promise<Postgres> {
  const bin = join(POSTGRES, `${Math.max(...readdirSync(POSTGRES).map(Number))}`, "bin");
  const [uid = 0, gid = 0] = ["-u", "-g"].map((flag) => Number(execFileSync("id", [flag, "postgres"])));
  const [folder, port] = [mkdtempSync(join(tmpdir(), "hostler-postgres-")), await freePort("127.0.0.1", [])];
  chownSync(folder, uid, gid);
  const options = { uid, gid, cwd: folder };
  const init = ["-D", "data", "--auth=trust", "--no-sync", "--encoding=UTF8", "--locale=C.UTF-8"];
  execFileSync(join(bin, "initdb"), init, { ...options, stdio: "pipe" });
  const argv = [join(bin, "postgres"), "-D", "data", "-p", `${port}`, "-h", "127.0.0.1", "-k", folder];
  const server = await new Server(argv, "ready to accept connections", options).start();
  return {
    server,
    url: `postgres://postgres@127.0.0.1:${port}/postgres`,
    [Symbol.asyncDispose]: () => server.kill("SIGQUIT").then(() => rmSync(folder, { recursive: true, maxRetries: 5 })),
  };
}
