import { asBuffer } from "../wire/bytes.js";
import type * as pb from "../wire/gen/hostler/v1/sandbox_pb.js";
import { randomId } from "../wire/names.js";
import { undoIfAbandoned } from "./abandon.js";
import {
  agentTooOld,
  bytesOf,
  commandOf,
  cutShort,
  exitOf,
  lifetimeOf,
  networkOf,
  sampleOf,
  sandboxInfoOf,
  secretsOf,
  sleepPolicyOf,
  templateInfoOf,
  wholeNumber,
} from "./convert.js";
import { createOnce } from "./create-once.js";
import { Files } from "./files.js";
import { Process } from "./process.js";
import { Rpc } from "./rpc.js";
import type { Abortable } from "./types/common.js";
import type { CommandLine, ExecOptions, ExecResult, ProcessInfo, SpawnOptions } from "./types/process.js";
import type { CreateOptions, Lifetime, MetricsRange, Sample, SandboxInfo, UpdateOptions } from "./types/sandbox.js";
import type { TemplateInfo } from "./types/storage.js";

let shared: Rpc | undefined;

function defaultRpc(): Rpc {
  shared ??= new Rpc({});
  return shared;
}

/** An isolated machine to run commands in. With `await using`, it is destroyed at the end of the block. */
export class Sandbox implements AsyncDisposable {
  readonly id: string;
  readonly files: Files;
  #info: SandboxInfo;

  /** @internal */
  constructor(
    private readonly rpc: Rpc,
    message: pb.Sandbox,
  ) {
    this.id = message.id;
    this.files = new Files(rpc, message.id);
    this.#info = sandboxInfoOf(message);
  }

  /** Makes a sandbox on the default agent, which is started if none runs. For another agent, use `Hostler`. */
  static create(options: CreateOptions = {}): Promise<Sandbox> {
    return createSandbox(defaultRpc(), options);
  }

  /** Finds a sandbox on the default agent by its id or name. */
  static async get(sandbox: string, { signal }: Abortable = {}): Promise<Sandbox> {
    return new Sandbox(defaultRpc(), await defaultRpc().sandboxes.get({ sandbox }, { signal }));
  }

  /** As of the last call that changed or refreshed it. */
  get info(): SandboxInfo {
    return this.#info;
  }

  refresh({ signal }: Abortable = {}): Promise<SandboxInfo> {
    return this.#update(this.rpc.sandboxes.get({ sandbox: this.id }, { signal }));
  }

  /** Runs a command to its end. An exit code other than 0 is a result, not an error. Aborting kills the command. */
  async exec(line: CommandLine, { stdin = "", ...options }: ExecOptions = {}): Promise<ExecResult> {
    const request = { sandbox: this.id, command: commandOf(line, options), stdin: bytesOf(stdin) };
    const { stdout, stderr, exit } = await this.rpc.processes.exec(request, { signal: options.signal });
    const result = { ...exitOf(exit), stdout: asBuffer(stdout).toString(), stderr: asBuffer(stderr).toString() };
    // Hidden from console.log, where they would only repeat the text.
    return Object.defineProperties(result, {
      stdoutBytes: { value: stdout },
      stderrBytes: { value: stderr },
    }) as ExecResult;
  }

  /** Starts a command whose output you read as it comes. */
  async spawn(line: CommandLine, options: SpawnOptions = {}): Promise<Process> {
    const request = { sandbox: this.id, command: commandOf(line, options), detachable: options.detachable };
    return Process.open(this.rpc, this.id, options.signal, (signal) => this.rpc.processes.spawn(request, { signal }));
  }

  /** Starts a command in the background. It never waits for a reader, and its last MiB of output is kept. */
  async start(
    line: CommandLine,
    options: Omit<SpawnOptions, "detachable"> = {},
  ): Promise<{ pid: number; tag: string }> {
    const request = { sandbox: this.id, command: commandOf(line, options) };
    const { pid, tag } = await this.rpc.processes.start(request, { signal: options.signal });
    return { pid, tag };
  }

  /**
   * Joins a process by its tag or pid, beginning with the output that is kept. With `follow: false`, only that.
   * With `unread`, it begins where earlier readers stopped, and still gets the exit of one that is no longer listed.
   */
  async attach(
    process: string | number,
    options: Abortable & { offset?: number; follow?: boolean; unread?: boolean } = {},
  ): Promise<Process> {
    const offset = BigInt(wholeNumber("offset", options.offset, Number.MAX_SAFE_INTEGER) ?? 0);
    const request = {
      process: this.#reference(process),
      offset,
      replayOnly: options.follow === false,
      unread: options.unread,
    };
    return Process.open(this.rpc, this.id, options.signal, (signal) => this.rpc.processes.attach(request, { signal }));
  }

  /** Signals the process group of a process, by its tag or pid. */
  async kill(process: string | number, name = "SIGKILL", { signal }: Abortable = {}): Promise<void> {
    await this.rpc.processes.signal({ process: this.#reference(process), signal: name }, { signal });
  }

  /** The commands started through the API that are running, and the last few whose output nobody has read. */
  async processes({ signal }: Abortable = {}): Promise<ProcessInfo[]> {
    const { processes } = await this.rpc.processes.listProcesses({ sandbox: this.id }, { signal });
    return processes.map(({ pid, tag, cmd, args, terminal, running }) => ({ pid, tag, cmd, args, terminal, running }));
  }

  async metrics(range: MetricsRange = "10m", { signal }: Abortable = {}): Promise<Sample[]> {
    return (await this.rpc.sandboxes.getMetrics({ sandbox: this.id, range }, { signal })).samples.map(sampleOf);
  }

  /** Changes its lifetime, network, labels, sleep policy or secrets, without waking it. */
  async update({ secrets = {}, labels = {}, network, signal, ...policy }: UpdateOptions): Promise<SandboxInfo> {
    const removeSecrets = Object.keys(secrets).filter((name) => secrets[name] === null);
    const request = {
      ...{ sandbox: this.id, sleep: sleepPolicyOf(policy), secrets: secretsOf(secrets), removeSecrets },
      lifetime: lifetimeOf(policy),
      network: networkOf(network),
      labels: Object.fromEntries(
        Object.entries(labels).flatMap(([key, value]) => (value === null ? [] : [[key, value]])),
      ),
      removeLabels: Object.keys(labels).filter((key) => labels[key] === null),
    };
    const isNew = Boolean(request.lifetime || network) || Object.keys(labels).length > 0;
    return this.#update(this.rpc.sandboxes.update(request, { signal }), isNew);
  }

  /** A URL for an HTTP server inside. It holds a secret, so only those who are given it can use it, unless `public`. */
  async previewUrl(port: number, options: Abortable & { public?: boolean } = {}): Promise<string> {
    const request = { sandbox: this.id, port: wholeNumber("port", port), public: options.public };
    return (await this.rpc.sandboxes.createPreview(request, { signal: options.signal })).url;
  }

  /** The next private URL for that port is a new one. */
  async revokePreview(port: number, { signal }: Abortable = {}): Promise<void> {
    await this.rpc.sandboxes.revokePreview({ sandbox: this.id, port: wholeNumber("port", port) }, { signal });
  }

  /** With `diskOnly` its processes end, and it is `stopped` until it resumes. */
  pause({ diskOnly, signal }: Abortable & { diskOnly?: boolean } = {}): Promise<SandboxInfo> {
    return this.#update(this.rpc.sandboxes.pause({ sandbox: this.id, diskOnly }, { signal }), diskOnly);
  }

  /** If its processes could not be kept, the result's `detail` says so. */
  async resume({ signal, ...options }: Abortable & Partial<Lifetime> = {}): Promise<SandboxInfo> {
    const lifetime = lifetimeOf(options);
    return this.#update(this.rpc.sandboxes.resume({ sandbox: this.id, lifetime }, { signal }), lifetime !== undefined);
  }

  /** Saves it as a template, and leaves it running. A VM's snapshot holds its memory unless `diskOnly`. */
  async snapshot(
    name?: string,
    options: Abortable & { replace?: boolean; diskOnly?: boolean } = {},
  ): Promise<TemplateInfo> {
    const { replace, diskOnly, signal } = options;
    return templateInfoOf(await this.rpc.sandboxes.snapshot({ sandbox: this.id, name, replace, diskOnly }, { signal }));
  }

  /** Puts it back to a snapshot. Its id and its volumes stay. */
  rollback(template: string, { signal }: Abortable = {}): Promise<SandboxInfo> {
    return this.#update(this.rpc.sandboxes.rollback({ sandbox: this.id, template }, { signal }));
  }

  /** Copies of it as it is now: of a VM with its processes, of a container with its files. */
  async fork(count = 1, { signal }: Abortable = {}): Promise<Sandbox[]> {
    if (count === 0) return [];
    const request = { sandbox: this.id, count: wholeNumber("count", count), requestId: randomId() };
    const { sandboxes } = await undoIfAbandoned(this.rpc, request, signal, () =>
      this.rpc.sandboxes.fork(request, { signal }),
    );
    return sandboxes.map((message) => new Sandbox(this.rpc, message));
  }

  /** Works in every state, and again. */
  async destroy({ signal }: Abortable = {}): Promise<void> {
    await this.rpc.sandboxes.destroy({ sandbox: this.id }, { signal });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.destroy();
  }

  /** `needsLifetimes` marks a request with fields that came in the same release as lifetimes did. */
  async #update(reply: Promise<pb.Sandbox>, needsLifetimes = false): Promise<SandboxInfo> {
    const message = await reply;
    this.#info = sandboxInfoOf(message);
    if (needsLifetimes && !message.lifetime) throw agentTooOld();
    return this.#info;
  }

  #reference(process: string | number): {
    sandbox: string;
    selector: { case: "tag"; value: string } | { case: "pid"; value: number };
  } {
    return {
      sandbox: this.id,
      selector: typeof process === "string" ? { case: "tag", value: process } : { case: "pid", value: process },
    };
  }
}

/** @internal */
export async function createSandbox(rpc: Rpc, options: CreateOptions): Promise<Sandbox> {
  const { signal, onProgress, cpus, memoryMb, diskMb, processes, idleTimeoutSec, network, ports, ...rest } = options;
  const limits = {
    cpus,
    memoryMb: wholeNumber("memoryMb", memoryMb),
    diskMb: wholeNumber("diskMb", diskMb),
    processes: wholeNumber("processes", processes),
  };
  const request = {
    ...rest,
    limits,
    idleTimeoutSec: wholeNumber("idleTimeoutSec", idleTimeoutSec, 2 ** 31 - 1),
    network: networkOf(network),
    lifetime: lifetimeOf(options),
    publish: ports?.map(String),
    sleep: sleepPolicyOf(options),
    secrets: secretsOf(options.secrets),
  };
  const created = await createOnce(rpc, options, async (ids) => {
    if (!onProgress) return rpc.sandboxes.create({ ...request, ...ids }, { signal });
    let made: pb.Sandbox | undefined;
    for await (const { event } of rpc.sandboxes.createWithProgress({ ...request, ...ids }, { signal })) {
      if (event.case === "step") onProgress(event.value);
      else made = event.value;
    }
    if (!made) throw cutShort("the sandbox was made");
    return made;
  });
  const sandbox = new Sandbox(rpc, created);
  // An agent from before networks names none, and skips the fields that it does not know.
  const needsNewer =
    (network && network !== "none") ||
    ports?.length ||
    (options.secrets && Object.keys(options.secrets).length > 0) ||
    options.sleepAfterSec ||
    options.warmAfterSec ||
    options.tenant;
  if ((created.network || !needsNewer) && (created.lifetime || !request.lifetime)) return sandbox;
  await sandbox.destroy();
  throw agentTooOld();
}
