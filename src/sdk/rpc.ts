import { Agent, type AgentOptions } from "node:http";
import { resolve } from "node:path";
import type { Duplex } from "node:stream";
import type { DescService } from "@bufbuild/protobuf";
import { defaultHome } from "../linux/home.js";
import { BackupService } from "../wire/gen/hostler/v1/backup_pb.js";
import { FileService } from "../wire/gen/hostler/v1/file_pb.js";
import { FleetService, JoinService } from "../wire/gen/hostler/v1/fleet_pb.js";
import { HostService } from "../wire/gen/hostler/v1/host_pb.js";
import { InstanceService } from "../wire/gen/hostler/v1/instance_pb.js";
import { JobService } from "../wire/gen/hostler/v1/job_pb.js";
import { ProcessService } from "../wire/gen/hostler/v1/process_pb.js";
import { ReportService } from "../wire/gen/hostler/v1/report_pb.js";
import { SandboxService } from "../wire/gen/hostler/v1/sandbox_pb.js";
import { StateService } from "../wire/gen/hostler/v1/state_pb.js";
import { StorageService } from "../wire/gen/hostler/v1/storage_pb.js";
import { UpdateService } from "../wire/gen/hostler/v1/update_pb.js";
import { requireName } from "../wire/names.js";
import type { Client } from "../wire/services.js";
import { LocalAgent } from "./local-agent.js";
import { remoteAgent } from "./remote.js";
import { clientOf, type Endpoint } from "./transport.js";
import type { ConnectionOptions } from "./types/client.js";
import { warnOnce } from "./warn.js";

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
  readonly isRemote: boolean;
  readonly #agent: Agent;
  readonly #endpoint: Endpoint;
  readonly #clients = new Map<DescService, unknown>();

  constructor(options: ConnectionOptions) {
    const url = options.url ?? (options.home ? undefined : process.env.HOSTLER_URL || undefined);
    const token = url && (options.token ?? process.env.HOSTLER_TOKEN);
    const host = options.host ?? process.env.HOSTLER_HOST;
    const home = options.home ? resolve(options.home) : defaultHome();
    warnOfUnused(options, url);
    this.isRemote = Boolean(url);
    this.#agent = url
      ? remoteAgent(url, token, options.tls, POOLING)
      : new UnixAgent(new LocalAgent(home, options.autoStart ?? true));
    this.#endpoint = {
      // Without a server's name, Node works one out, and spends milliseconds on asking whether it is an IPv6 address.
      ...(url ? addressOf(new URL(url)) : { servername: "" }),
      agent: this.#agent,
      headers: {
        ...(token && { authorization: `Bearer ${token.trim()}` }),
        ...(host && { "hostler-host": requireName("host", host) }),
      },
    };
  }

  get sandboxes(): Client<typeof SandboxService> {
    return this.#clientOf(SandboxService);
  }

  get processes(): Client<typeof ProcessService> {
    return this.#clientOf(ProcessService);
  }

  get files(): Client<typeof FileService> {
    return this.#clientOf(FileService);
  }

  get storage(): Client<typeof StorageService> {
    return this.#clientOf(StorageService);
  }

  get instances(): Client<typeof InstanceService> {
    return this.#clientOf(InstanceService);
  }

  get backups(): Client<typeof BackupService> {
    return this.#clientOf(BackupService);
  }

  get state(): Client<typeof StateService> {
    return this.#clientOf(StateService);
  }

  get report(): Client<typeof ReportService> {
    return this.#clientOf(ReportService);
  }

  get jobs(): Client<typeof JobService> {
    return this.#clientOf(JobService);
  }

  get updates(): Client<typeof UpdateService> {
    return this.#clientOf(UpdateService);
  }

  get host(): Client<typeof HostService> {
    return this.#clientOf(HostService);
  }

  get fleet(): Client<typeof FleetService> {
    return this.#clientOf(FleetService);
  }

  get join(): Client<typeof JoinService> {
    return this.#clientOf(JoinService);
  }

  close(): void {
    this.#agent.destroy();
  }

  #clientOf<S extends DescService>(service: S): Client<S> {
    if (!this.#clients.has(service)) this.#clients.set(service, clientOf(service, this.#endpoint));
    return this.#clients.get(service) as Client<S>;
  }
}

function warnOfUnused(options: ConnectionOptions, url: string | undefined): void {
  const isUsed: Record<keyof ConnectionOptions, [used: unknown, when: string]> = {
    url: [true, ""],
    autoStart: [!url || !options.autoStart, "with a URL"],
    home: [!url, "with a URL"],
    token: [url, "without a URL"],
    // A hub also has a socket, in the folder `hub` of its home.
    host: [url || /(^|\/)hub\/?$/.test(options.home ?? ""), "without the URL of a hub"],
    tls: [url?.startsWith("https:"), "without an https URL"],
  };
  for (const [name, value] of Object.entries(options)) {
    const [used, when] = isUsed[name as keyof ConnectionOptions] ?? [
      false,
      `and is unknown; there are ${Object.keys(isUsed).join(", ")}`,
    ];
    if (value !== undefined && !used) warnOnce(`the option "${name}" of new Hostler has no effect ${when}`);
  }
}

function addressOf({ protocol, hostname, port, pathname }: URL): Partial<Endpoint> {
  return { protocol, hostname: hostname.replace(/^\[|\]$/g, ""), port, path: pathname.replace(/\/$/, "") };
}
