import { Agent, type AgentOptions } from "node:http";
import { resolve } from "node:path";
import type { Duplex } from "node:stream";
import { defaultHome } from "../linux/home.js";
import { HostlerError } from "../wire/errors.js";
import { BackupService } from "../wire/gen/hostler/v1/backup_pb.js";
import { FileService } from "../wire/gen/hostler/v1/file_pb.js";
import { HostService } from "../wire/gen/hostler/v1/host_pb.js";
import { InstanceService } from "../wire/gen/hostler/v1/instance_pb.js";
import { JobService } from "../wire/gen/hostler/v1/job_pb.js";
import { ProcessService } from "../wire/gen/hostler/v1/process_pb.js";
import { ReportService } from "../wire/gen/hostler/v1/report_pb.js";
import { SandboxService } from "../wire/gen/hostler/v1/sandbox_pb.js";
import { StateService } from "../wire/gen/hostler/v1/state_pb.js";
import { StorageService } from "../wire/gen/hostler/v1/storage_pb.js";
import { UpdateService } from "../wire/gen/hostler/v1/update_pb.js";
import { LocalAgent } from "./local-agent.js";
import { type Client, clientOf, type Endpoint } from "./transport.js";
import type { ConnectionOptions } from "./types.js";

const POOLING: AgentOptions = { keepAlive: true, maxFreeSockets: 32 };

class UnixAgent extends Agent {
  constructor(private readonly local: LocalAgent) {
    super(POOLING);
  }

  override createConnection(_options: unknown, done?: (error: Error | null, socket: Duplex) => void): undefined {
    this.local.connect().then(
      (socket) => done?.(null, socket),
      (error: Error) => done?.(error, undefined as never),
    );
  }
}

/** The agent's services. Their calls throw HostlerError. */
export class Rpc {
  readonly sandboxes: Client<typeof SandboxService>;
  readonly processes: Client<typeof ProcessService>;
  readonly files: Client<typeof FileService>;
  readonly storage: Client<typeof StorageService>;
  readonly instances: Client<typeof InstanceService>;
  readonly backups: Client<typeof BackupService>;
  readonly state: Client<typeof StateService>;
  readonly report: Client<typeof ReportService>;
  readonly jobs: Client<typeof JobService>;
  readonly updates: Client<typeof UpdateService>;
  readonly host: Client<typeof HostService>;
  readonly #agent: Agent;

  constructor(options: ConnectionOptions) {
    const url = options.url ?? (options.home ? undefined : process.env.HOSTLER_URL || undefined);
    const token = url && (options.token ?? process.env.HOSTLER_TOKEN);
    const home = options.home ? resolve(options.home) : defaultHome();
    this.#agent = url ? remoteAgent(url, options) : new UnixAgent(new LocalAgent(home, options.autoStart ?? true));
    const endpoint: Endpoint = {
      ...(url && addressOf(new URL(url))),
      agent: this.#agent,
      headers: token ? { authorization: `Bearer ${token.trim()}` } : {},
    };
    this.sandboxes = clientOf(SandboxService, endpoint);
    this.processes = clientOf(ProcessService, endpoint);
    this.files = clientOf(FileService, endpoint);
    this.storage = clientOf(StorageService, endpoint);
    this.instances = clientOf(InstanceService, endpoint);
    this.backups = clientOf(BackupService, endpoint);
    this.state = clientOf(StateService, endpoint);
    this.report = clientOf(ReportService, endpoint);
    this.jobs = clientOf(JobService, endpoint);
    this.updates = clientOf(UpdateService, endpoint);
    this.host = clientOf(HostService, endpoint);
  }

  close(): void {
    this.#agent.destroy();
  }
}

function remoteAgent(url: string, { tls }: ConnectionOptions): Agent {
  if (!/^https?:\/\//.test(url) || !URL.canParse(url)) {
    throw new HostlerError("invalid_request", "the agent's URL must look like https://HOST:PORT or http://HOST:PORT");
  }
  if (url.startsWith("http:")) return new Agent(POOLING);
  const https = process.getBuiltinModule("node:https");
  return new https.Agent({ ...POOLING, ...tls });
}

function addressOf({ protocol, hostname, port, pathname }: URL): Partial<Endpoint> {
  return { protocol, hostname: hostname.replace(/^\[|\]$/g, ""), port, path: pathname.replace(/\/$/, "") };
}
