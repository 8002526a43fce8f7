// The run of a restore test. All of it carries its own project's label, so it can be removed without its files.
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { allProcesses, sendSignal } from "../../linux/processes.js";
import { localPort, parseSockets, type SocketRow, socketTablePaths } from "../../linux/socket-tables.js";
import { locate } from "../../linux/tool.js";
import { isPrivileged } from "../../linux/user-namespace.js";
import { unless } from "../../wire/errors.js";
import { EngineClient, labelOf, PROJECT_LABEL } from "./engine.js";
import { type Published, tableOf } from "./model.js";
import { runBeside } from "./programs.js";
import type { RunRecord } from "./record.js";
import { ComposeRun, type RunParts } from "./run.js";
import type { Engine } from "./stack.js";

/** It has no members until it has started. */
export interface SealedRecord extends RunRecord {
  source: Engine;
  /** What stands for the live working folder. */
  copy: string;
  /** With the ports that their live twins publish. Commands join the network of the first that runs. */
  services: { name: string; published: Published[] }[];
}

const SETTLE_MS = 500;

export class SealedRun extends ComposeRun {
  readonly #engine: EngineClient;

  constructor(
    parts: RunParts,
    private readonly sealed: SealedRecord,
  ) {
    super(parts, sealed);
    this.#engine = new EngineClient(parts.stack, sealed.source);
    if (sealed.members.length === 0) this.end({ detail: "its start was cut short" });
  }

  async sockets(protocol: "tcp" | "udp", signal: AbortSignal): Promise<SocketRow[]> {
    return (await this.#running(signal)).flatMap(({ pid, published }) => {
      const rows = socketTablePaths(protocol)
        .map((path) => path.replace("/proc", `/proc/${pid}`))
        .flatMap((path) => parseSockets(readProc(path)));
      const twins = published.flatMap((port) =>
        rows
          .filter((row) => port.protocol === protocol && localPort(row) === port.container)
          .map((row) => ({ ...row, local: row.local.slice(0, -4) + port.host.toString(16).padStart(4, "0") })),
      );
      return [...rows, ...twins];
    });
  }

  override async exec(argv: string[], signal: AbortSignal): Promise<{ code: number; output: string }> {
    const [first] = isPrivileged() ? await this.#running(signal) : [];
    const purpose = "keep a command from the live stack";
    const enter = first
      ? [locate("nsenter", purpose), `--net=/proc/${first.pid}/ns/net`]
      : [locate("unshare", purpose), "--net", ...(isPrivileged() ? [] : ["--map-current-user"])];
    const { target, env } = this.parts.stack;
    const aim = { COMPOSE_PROJECT_NAME: target.project, COMPOSE_FILE: target.file };
    return runBeside([...enter, "--", ...argv], this.sealed.copy, { ...env, ...aim }, signal);
  }

  protected override async kill(signal: AbortSignal): Promise<void> {
    const { target, members } = this.sealed;
    if (members.length === 0) {
      // As a plugin, compose is the child of what died with the agent, and may still be making containers.
      const isOurs = (pid: number): boolean =>
        readProc(`/proc/${pid}/cmdline`).includes(`\0-p\0${target.project}\0up\0`);
      for (const { pid } of allProcesses()) if (isOurs(pid)) sendSignal(pid, "SIGKILL");
      // The engine completes what it was last asked.
      await sleep(SETTLE_MS, undefined, { signal });
    }
    const filter = `label=${PROJECT_LABEL}=${target.project}`;
    const purpose = "remove the test's stack";
    for (let round = 0; ; round++) {
      const containers = await this.#engine.list("container", filter, signal);
      const networks = containers.length > 0 ? [] : await this.#engine.list("network", filter, signal);
      if (containers.length + networks.length === 0) return;
      const args = containers.length > 0 ? ["rm", "-f", "-v", ...containers] : ["network", "rm", ...networks];
      // What the engine is still starting or removing may refuse for a while.
      if (round >= 10) await this.#engine.run(purpose, args, signal);
      else if (!(await this.#engine.succeeds(purpose, args, signal))) await sleep(SETTLE_MS, undefined, { signal });
    }
  }

  async #running(signal: AbortSignal): Promise<{ pid: number; published: Published[] }[]> {
    const ids = this.sealed.members.map(({ id }) => id);
    const containers = await this.#engine.inspect("container", ids, signal);
    return this.sealed.services.flatMap(({ name, published }) =>
      containers
        .filter((container) => labelOf(container, "com.docker.compose.service") === name)
        .map(({ State }) => ({ pid: Number(tableOf(State).Pid), published }))
        .filter(({ pid }) => pid > 0),
    );
  }
}

function readProc(path: string): string {
  return unless(["ENOENT", "ESRCH", "EACCES", "EPERM"], () => readFileSync(path, "latin1")) ?? "";
}
