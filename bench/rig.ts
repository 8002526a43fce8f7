import { execFile } from "node:child_process";
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { kernelSettings } from "../scripts/fixtures.js";
import { identify, isAlive } from "../src/linux/processes.js";
import type * as Sdk from "../src/sdk/index.js";
import { until } from "../src/wire/deadline.js";
import type { Docker } from "./docker.js";
import type { Row, Trial } from "./measure.js";

export const CLI = resolve("dist/hostler.cjs");
export const DOCKER_IMAGE = "minimal";

/** The built package, as users get it. */
export const { Hostler }: typeof Sdk = await import(resolve("dist/sdk.js"));

/** Docker's containers have no network here, so a sandbox that is timed against them has one only if its row says so. */
export const ONLINE = { network: "public" } as const;

export interface Rig {
  folder: string;
  docker: Docker;
}

export type Suite = (rig: Rig) => AsyncIterable<Row>;

export async function runProgram([program = "", ...args]: string[], env: NodeJS.ProcessEnv = {}): Promise<string> {
  return (await promisify(execFile)(program, args, { env: { ...process.env, ...env }, timeout: 600_000 })).stdout;
}

/** An agent with a home of its own. Disposal ends it and its sandboxes. */
export class BenchAgent implements AsyncDisposable {
  readonly home: string;
  readonly hostler: Sdk.Hostler;

  constructor(
    { folder }: Rig,
    name: string,
    private readonly pool: number,
  ) {
    this.home = join(folder, `home-${name}`);
    mkdirSync(this.home);
    writeFileSync(
      join(this.home, "hostler.toml"),
      `[sandbox]\npool = ${pool}\nmemory_overcommit = 100\n${kernelSettings()}`,
    );
    this.hostler = new Hostler({ home: this.home });
  }

  /** From nothing to the result of a first command. */
  createAndExec(options: Sdk.CreateOptions = {}): Trial {
    let used = false;
    return {
      before: async () => used && this.poolIsFull(),
      work: async () => {
        const sandbox = await this.hostler.create({ network: "none", ...options });
        await mustSucceed(sandbox, ["true"]);
        used = true;
        // The pool's refill is our own cost, and must not fall on the peer's turn.
        return () => sandbox.destroy().then(() => this.poolIsFull());
      },
    };
  }

  async poolIsFull(): Promise<void> {
    const full = async (): Promise<boolean> => (await this.hostler.info()).warmSandboxes >= this.pool;
    await until({ ms: 120_000, waitingFor: "the pool" }, full);
    await sleep(50);
  }

  /** The host's pids of the guest agents, or of the VMs. */
  pids(driver: string): number[] {
    const base = join(this.home, "machines", driver);
    return readdirSync(base)
      .filter((key) => !key.startsWith("."))
      .map((key) => JSON.parse(readFileSync(join(base, key, "machine.json"), "utf8")).init.pid);
  }

  routerPid(): number {
    return JSON.parse(readFileSync(join(this.home, "network/router.json"), "utf8")).process.pid;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const agent = identify((await this.hostler.info()).pid);
    await Promise.all((await this.hostler.list()).map((sandbox) => sandbox.destroy()));
    await runProgram([process.execPath, CLI, "shutdown"], { HOSTLER_HOME: this.home });
    await until({ ms: 60_000, waitingFor: "the agent to exit" }, () => !agent || !isAlive(agent));
  }
}

export async function mustSucceed(sandbox: Sdk.Sandbox, argv: Sdk.CommandLine): Promise<void> {
  const { exitCode, stderr } = await sandbox.exec(argv);
  if (exitCode !== 0) throw new Error(`${argv} exited with ${exitCode}: ${stderr}`);
}

export function dockerCreateAndExec({ docker }: Rig): Trial {
  return {
    work: async () => {
      const container = await docker.create(DOCKER_IMAGE);
      await docker.exec(container, ["true"]);
      return () => docker.remove(container);
    },
  };
}
