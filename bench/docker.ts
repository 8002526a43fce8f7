// A Docker engine of our own, and the few calls of its API that we compare ourselves with.
import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readdirSync, rmdirSync, writeFileSync } from "node:fs";
import { Agent, type IncomingMessage, request } from "node:http";
import { join } from "node:path";
import { Readable } from "node:stream";
import { json } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { locate, tailOf } from "../src/linux/tool.js";
import { until } from "../src/wire/deadline.js";
import { unless } from "../src/wire/errors.js";

/** The engine leaves its containers' parent cgroup behind, so it gets one that is ours to remove. */
const CGROUP = `peer-docker-${process.pid}`;

type Body = object | Readable | undefined;

export class Docker {
  readonly #agent = new Agent({ keepAlive: true });

  private constructor(
    readonly socket: string,
    private readonly daemon: ChildProcess,
  ) {}

  /**
   * In namespaces of its own, so that it touches neither the machine's network nor an engine that is there.
   * With `enter`, a command that leads into a network namespace, it sets up its bridge and rules in that one.
   */
  static async start(folder: string, enter?: string[]): Promise<Docker> {
    const socket = join(folder, "docker.sock");
    writeFileSync(join(folder, "daemon.json"), "{}");
    const paths = [
      `--data-root=${folder}/data`,
      `--exec-root=${folder}/exec`,
      `--pidfile=${folder}/pid`,
      `--config-file=${folder}/daemon.json`,
    ];
    const dockerd = [
      locate("dockerd", "compare with Docker"),
      ...paths,
      `--host=unix://${socket}`,
      `--cgroup-parent=/${CGROUP}`,
      ...(enter ? [] : ["--bridge=none", "--iptables=false"]),
    ];
    const privateRun = ["sh", "-c", 'mount -t tmpfs tmpfs /run && exec "$@"', "sh"];
    const daemon = spawn("unshare", ["--mount", ...(enter ?? ["--net"]), ...privateRun, ...dockerd], {
      stdio: ["ignore", "ignore", "pipe"],
    });
    const log = tailOf(daemon.stderr);
    const docker = new Docker(socket, daemon);
    await until({ ms: 60_000, waitingFor: "dockerd" }, () => {
      if (daemon.exitCode !== null) throw new Error(`dockerd exited: ${log()}`);
      return docker.version().catch(() => undefined);
    });
    return docker;
  }

  /** The client that came with the engine. */
  command(...args: string[]): string[] {
    return [existsSync("/usr/bin/docker") ? "/usr/bin/docker" : "docker", `--host=unix://${this.socket}`, ...args];
  }

  async version(): Promise<string> {
    return (await this.#json<{ Version: string }>("GET", "/version")).Version;
  }

  async import(name: string, tarball: Readable): Promise<void> {
    await drain(await this.#call("POST", `/images/create?fromSrc=-&repo=${name}`, tarball));
  }

  /** Creates and starts a container that waits, with the limits that a sandbox has by default. */
  async create(image: string): Promise<string> {
    const HostConfig = { NetworkMode: "none", Memory: 512 << 20, NanoCpus: 1e9, PidsLimit: 1024 };
    const { Id } = await this.#json<{ Id: string }>("POST", "/containers/create", {
      Image: image,
      Cmd: ["sleep", "3600"],
      HostConfig,
    });
    await drain(await this.#call("POST", `/containers/${Id}/start`));
    return Id;
  }

  /** Runs a command to its exit code, and returns how much it printed. */
  async exec(container: string, Cmd: string[]): Promise<number> {
    const { Id } = await this.#json<{ Id: string }>("POST", `/containers/${container}/exec`, {
      Cmd,
      AttachStdout: true,
      AttachStderr: true,
    });
    const bytes = await drain(await this.#call("POST", `/exec/${Id}/start`, {}));
    const { ExitCode } = await this.#json<{ ExitCode: number }>("GET", `/exec/${Id}/json`);
    if (ExitCode !== 0) throw new Error(`${Cmd} exited with ${ExitCode} in Docker`);
    return bytes;
  }

  async putArchive(container: string, path: string, tarball: Readable): Promise<void> {
    await drain(await this.#call("PUT", `/containers/${container}/archive?path=${path}`, tarball));
  }

  async getArchive(container: string, path: string): Promise<number> {
    return drain(await this.#call("GET", `/containers/${container}/archive?path=${path}`));
  }

  async remove(container: string): Promise<void> {
    await drain(await this.#call("DELETE", `/containers/${container}?force=1`));
  }

  async stop(): Promise<void> {
    this.#agent.destroy();
    const exited = once(this.daemon, "exit");
    this.daemon.kill();
    await exited;
    for (const hierarchy of [".", ...readdirSync("/sys/fs/cgroup")]) {
      unless(["ENOENT", "ENOTDIR"], () => rmdirSync(join("/sys/fs/cgroup", hierarchy, CGROUP)));
    }
  }

  async #json<T>(method: string, path: string, body?: Body): Promise<T> {
    return (await json(await this.#call(method, path, body))) as T;
  }

  async #call(method: string, path: string, body?: Body): Promise<IncomingMessage> {
    const headers = { "content-type": body instanceof Readable ? "application/x-tar" : "application/json" };
    const call = request({
      socketPath: this.socket,
      agent: this.#agent,
      method,
      path,
      headers,
      signal: AbortSignal.timeout(300_000),
    });
    const sending = body instanceof Readable ? pipeline(body, call) : call.end(body && JSON.stringify(body));
    const [[response]] = (await Promise.all([once(call, "response"), sending])) as [[IncomingMessage], unknown];
    if ((response.statusCode ?? 500) < 400) return response;
    throw new Error(`${method} ${path}: ${JSON.stringify(await json(response))}`);
  }
}

async function drain(response: IncomingMessage): Promise<number> {
  let bytes = 0;
  for await (const chunk of response) bytes += chunk.length;
  return bytes;
}
