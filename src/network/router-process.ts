import type { ChildProcess } from "node:child_process";
import { closeSync, openSync, readFileSync } from "node:fs";
import type { Socket } from "node:net";
import { join } from "node:path";
import { leaveServiceCgroup } from "../linux/cgroup-layout.js";
import { makeFoldersSync } from "../linux/folders.js";
import { isAlive, killAndWait, type ProcessIdentity } from "../linux/processes.js";
import { connectUnix } from "../linux/socket-path.js";
import { startTool } from "../linux/tool.js";
import type { UserNamespace } from "../linux/user-namespace.js";
import { until } from "../wire/deadline.js";
import { HostlerError, unless } from "../wire/errors.js";
import type { Cidr } from "../wire/ipv4.js";
import {
  type Failure,
  NAMESPACE_FD,
  ROUTER_VERSION,
  type RouterSettings,
  routerRecord,
  routerSocket,
} from "./protocol.js";

const START_MS = 60_000;

export interface RouterProcessOptions {
  directory: string;
  /** The router's bundle. */
  program: string;
  ids: UserNamespace;
  subnet?: Cidr | undefined;
}

/** Finds or starts the router. Its namespace is held here too, so that a router that dies takes no cable with it. */
export class RouterProcess {
  #namespace: number | undefined;
  /** The subnet of the cables in that namespace. */
  #kept: Cidr | undefined;

  /** Make it before any container starts: without privilege, they must share the running router's user namespace. */
  constructor(private readonly options: RouterProcessOptions) {
    makeFoldersSync(options.directory, 0o700);
    const { running } = this;
    if (!running) return;
    unless(["ENOENT", "ESRCH", "EACCES"], () => {
      this.#namespace = openSync(`/proc/${running.pid}/fd/${NAMESPACE_FD}`, "r");
      this.#kept = routerRecord(options.directory).read()?.subnet;
      if (!options.ids.privileged) options.ids.inherit(running.pid);
    });
  }

  get running(): ProcessIdentity | undefined {
    const found = routerRecord(this.options.directory).read()?.process;
    return found && isAlive(found) ? found : undefined;
  }

  /** As far as it is settled. */
  get subnet(): Cidr | undefined {
    return this.#kept ?? this.options.subnet;
  }

  async connect(): Promise<Socket> {
    const { directory } = this.options;
    const dial = (): Promise<Socket | undefined> => connectUnix(routerSocket(directory)).catch(() => undefined);
    const { running } = this;
    const socket = running && routerRecord(directory).read()?.version === ROUTER_VERSION ? await dial() : undefined;
    if (socket) return socket;
    if (running) await killAndWait(running);
    const child = await this.#start();
    const fresh = await until({ ms: START_MS, waitingFor: "the router to start" }, () => {
      if (child.exitCode !== null || child.signalCode !== null) throw this.lastWords();
      return dial();
    }).catch((error: unknown) => {
      // It may not be on record yet, so the next try would start another beside it.
      child.kill("SIGKILL");
      throw error;
    });
    this.#kept = routerRecord(directory).read()?.subnet;
    return fresh;
  }

  lastWords(): HostlerError {
    const said = unless(["ENOENT"], () => readFileSync(this.#log, "utf8").trim()) ?? "";
    const failure = said.startsWith("{") ? (JSON.parse(said) as Failure) : undefined;
    const reason = failure?.message ?? (said.slice(0, 1000) || "it was killed");
    return new HostlerError(failure?.code ?? "internal_error", `the workloads' router stopped: ${reason}`);
  }

  close(): void {
    if (this.#namespace !== undefined) closeSync(this.#namespace);
    this.#namespace = undefined;
  }

  get #log(): string {
    return join(this.options.directory, "router.log");
  }

  async #start(): Promise<ChildProcess> {
    const { directory, program, ids } = this.options;
    const kept = this.#kept;
    this.#namespace ??= await ids.createNetwork();
    const settings: RouterSettings = { directory, privileged: ids.privileged, subnet: this.options.subnet, kept };
    const command = [
      process.execPath,
      "--max-semi-space-size=1",
      "--v8-pool-size=1",
      program,
      JSON.stringify(settings),
    ];
    const argv = ids.privileged ? command : await ids.command(command);
    const log = openSync(this.#log, "w", 0o600);
    try {
      const options = { purpose: "start the router", cwd: "/", cleanEnvironment: true };
      const child = startTool(argv, ["ignore", "ignore", log, this.#namespace], options).on("error", () => {});
      child.unref();
      void leaveServiceCgroup(child.pid);
      return child;
    } finally {
      closeSync(log);
    }
  }
}
