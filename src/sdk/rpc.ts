import { Agent, type AgentOptions } from "node:http";
import { createRequire } from "node:module";
import { resolve } from "node:path";
import type { Duplex } from "node:stream";
import type { DescService } from "@bufbuild/protobuf";
import { type CallOptions, type Client, createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import { defaultHome } from "../linux/home.js";
import { abortError } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";
import { FileService } from "../wire/gen/hostler/v1/file_pb.js";
import { HostService } from "../wire/gen/hostler/v1/host_pb.js";
import { ProcessService } from "../wire/gen/hostler/v1/process_pb.js";
import { SandboxService } from "../wire/gen/hostler/v1/sandbox_pb.js";
import { StorageService } from "../wire/gen/hostler/v1/storage_pb.js";
import { fromConnectError } from "../wire/rpc-errors.js";
import { LocalAgent } from "./local-agent.js";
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
  readonly host: Client<typeof HostService>;
  readonly #agent: Agent;

  constructor(options: ConnectionOptions) {
    const url = options.url ?? (options.home ? undefined : process.env.HOSTLER_URL || undefined);
    const token = url && (options.token ?? process.env.HOSTLER_TOKEN);
    const home = options.home ? resolve(options.home) : defaultHome();
    this.#agent = url ? remoteAgent(url, options) : new UnixAgent(new LocalAgent(home, options.autoStart ?? true));
    const transport = createConnectTransport({
      baseUrl: url ?? "http://agent",
      httpVersion: "1.1",
      acceptCompression: [],
      nodeOptions: { agent: this.#agent, headers: token ? { authorization: `Bearer ${token.trim()}` } : undefined },
    });
    this.sandboxes = translating(SandboxService, createClient(SandboxService, transport));
    this.processes = translating(ProcessService, createClient(ProcessService, transport));
    this.files = translating(FileService, createClient(FileService, transport));
    this.storage = translating(StorageService, createClient(StorageService, transport));
    this.host = translating(HostService, createClient(HostService, transport));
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
  const https: typeof import("node:https") = createRequire(import.meta.url)("node:https");
  return new https.Agent({ ...POOLING, ...tls });
}

type Method = (input: unknown, options?: CallOptions) => unknown;

function translating<S extends DescService>(service: S, client: Client<S>): Client<S> {
  const methods = service.methods.map(({ localName, methodKind }): [string, Method] => {
    const method = (client as Record<string, Method>)[localName] as Method;
    const translate = (error: unknown, signal?: AbortSignal): never => {
      throw signal?.aborted ? abortError(signal) : fromConnectError(error);
    };
    if (methodKind !== "server_streaming") {
      const call: Method = async (input, options) => method(input, options);
      return [
        localName,
        (input, options) =>
          (call(input, options) as Promise<unknown>).catch((error) => translate(error, options?.signal)),
      ];
    }
    return [
      localName,
      async function* (input, options) {
        // Connect keeps the request open when a reader leaves its loop early.
        const left = new AbortController();
        const signal = options?.signal ? AbortSignal.any([options.signal, left.signal]) : left.signal;
        try {
          yield* method(input, { signal }) as AsyncIterable<unknown>;
        } catch (error) {
          translate(error, options?.signal);
        } finally {
          left.abort();
        }
      },
    ];
  });
  return Object.fromEntries(methods) as Client<S>;
}
