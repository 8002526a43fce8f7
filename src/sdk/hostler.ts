import type { HostReport } from "../wire/report.js";
import { Backups } from "./backups.js";
import { dateOf } from "./convert.js";
import { Fleet } from "./fleet.js";
import { Instances } from "./instance.js";
import { Jobs } from "./jobs.js";
import { Rpc } from "./rpc.js";
import { createSandbox, Sandbox } from "./sandbox.js";
import { apply, Storage } from "./state.js";
import { Images, Templates, Volumes } from "./storage.js";
import { Tokens } from "./tokens.js";
import type { AgentInfo, ConnectionOptions, HostEvent } from "./types/client.js";
import type { Abortable } from "./types/common.js";
import type { ApplyOptions, ApplyResult } from "./types/data.js";
import type { CreateOptions } from "./types/sandbox.js";

/** A client of one agent or hub. It connects on first use, and holds nothing that keeps a program alive. */
export class Hostler implements AsyncDisposable {
  readonly instances: Instances;
  readonly backups: Backups;
  readonly storage: Storage;
  readonly jobs: Jobs;
  readonly fleet: Fleet;
  readonly images: Images;
  readonly templates: Templates;
  readonly volumes: Volumes;
  readonly tokens: Tokens;
  /** @internal */
  readonly rpc: Rpc;

  constructor(options: ConnectionOptions = {}) {
    this.rpc = new Rpc(options);
    this.instances = new Instances(this.rpc);
    this.backups = new Backups(this.rpc);
    this.storage = new Storage(this.rpc);
    this.jobs = new Jobs(this.rpc);
    this.fleet = new Fleet(this.rpc);
    this.images = new Images(this.rpc);
    this.templates = new Templates(this.rpc);
    this.volumes = new Volumes(this.rpc);
    this.tokens = new Tokens(this.rpc);
  }

  create(options: CreateOptions = {}): Promise<Sandbox> {
    return createSandbox(this.rpc, options);
  }

  /** By its id or name. */
  async get(sandbox: string, { signal }: Abortable = {}): Promise<Sandbox> {
    return new Sandbox(this.rpc, await this.rpc.sandboxes.get({ sandbox }, { signal }));
  }

  async list({ signal }: Abortable = {}): Promise<Sandbox[]> {
    return (await this.rpc.sandboxes.list({}, { signal })).sandboxes.map((message) => new Sandbox(this.rpc, message));
  }

  /** Desired state, as TOML in the configuration's format. Resolves when every step is done, has failed or is held. */
  apply(text: string, options: ApplyOptions = {}): Promise<ApplyResult> {
    return apply(this.rpc, text, options);
  }

  /** What happens from now on. The first event is `watching`; nothing after it is missed. */
  async *events({ signal }: Abortable = {}): AsyncGenerator<HostEvent, void> {
    for await (const { type, subject, atMs, detail, host } of this.rpc.host.watchEvents({}, { signal })) {
      yield { type, subject, detail, at: dateOf(atMs), ...(host && { host }) };
    }
  }

  /** How the host stands, as plain JSON. */
  async report({ signal }: Abortable = {}): Promise<HostReport> {
    return JSON.parse((await this.rpc.report.getReport({}, { signal })).json);
  }

  async info({ signal }: Abortable = {}): Promise<AgentInfo> {
    const { version, commit, builtAt, pid, drivers, warmSandboxes, listen } = await this.rpc.host.getInfo(
      {},
      { signal },
    );
    return { version, commit, builtAt, pid, drivers, warmSandboxes, listen };
  }

  /** Closes its connections. Sandboxes keep running. */
  close(): void {
    this.rpc.close();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.close();
  }
}
