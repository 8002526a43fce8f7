import { hostname } from "node:os";
import * as z from "zod";
import { HostlerError } from "../../../wire/errors.js";
import { parseJson } from "../../../wire/json.js";
import { type Endpoint, type EndpointSettings, type Product, readEndpoint } from "./endpoint.js";
import { failure, outage } from "./failures.js";
import { numeric } from "./shapes.js";
import { exchange, type Incoming } from "./transport.js";

const SECRET_PARAMS = ["password", "encryption-key"];
const LONGEST_TEXT = 1000;

const PATIENCE = {
  /** For one reply. Proxmox's own proxy gives up after 30 s. */
  replyMs: 45_000,
  /** For a request that got no answer to show up as a task, before it is sent again. */
  settleMs: 30_000,
  /** For a server that went away while a task ran. */
  outageMs: 120_000,
  /** The longest pause between polls, and the pause before a retry. */
  pauseMs: 1000,
};

export interface ClientSettings extends EndpointSettings {
  /** By default this machine's short name, which is what Proxmox calls it. */
  node?: string | undefined;
  patience?: Partial<typeof PATIENCE> | undefined;
}

export type Params = Record<string, string | number | boolean | undefined>;

export interface ApiRequest {
  method: "GET" | "POST" | "PUT" | "DELETE";
  /** Beneath `/api2/json`. Make it with `path`. */
  path: string;
  params?: Params | undefined;
  signal?: AbortSignal | undefined;
}

/** A template tag that keeps each value within its segment. */
export function path(parts: TemplateStringsArray, ...values: (string | number)[]): string {
  return String.raw(parts, ...values.map(encodeURIComponent));
}

const errorBody = z.object({ message: z.string().nullish(), errors: z.record(z.string(), z.string()).nullish() });

/** Speaks to PVE, or to PBS. It holds no connection, so there is nothing to close. */
export class Client {
  readonly #endpoint: Endpoint;
  readonly name: string;
  readonly tokenId: string;
  readonly node: string;
  readonly patience: typeof PATIENCE;

  /** Checks the settings and reads the CA file. Sends nothing. */
  constructor(product: Product, settings: ClientSettings) {
    this.#endpoint = readEndpoint(product, settings);
    this.name = this.#endpoint.name;
    this.tokenId = this.#endpoint.tokenId;
    this.node = settings.node ?? hostname().replace(/\..*/, "");
    this.patience = { ...PATIENCE, ...settings.patience };
  }

  async get<T>(path: string, shape: z.ZodType<T>, params?: Params, signal?: AbortSignal): Promise<T> {
    return (await this.call({ method: "GET", path, params, signal }, shape)).data;
  }

  /** Sends it once. `total` comes with paged lists. */
  async call<T>(request: ApiRequest, shape: z.ZodType<T>): Promise<{ data: T; total?: number | undefined }> {
    const { method, params = {}, signal } = request;
    const encoded = encode(params);
    const form = method === "POST" || method === "PUT" ? encoded : undefined;
    const target = `/api2/json${request.path}${form === undefined && encoded ? `?${encoded}` : ""}`;
    const reply = await exchange(this.#endpoint, { method, target, form, signal, waitMs: this.patience.replyMs });
    if (reply.status !== 200) throw this.#refusal(request, reply);
    const parsed = z.object({ data: shape, total: numeric.optional() }).safeParse(jsonOf(reply));
    if (parsed.success) return parsed.data as { data: T };
    const where = this.printable(parsed.error.issues[0]?.path.join(".") || "its top");
    throw new HostlerError(
      "internal_error",
      `${this.name} gave a reply to ${describe(request)} that is not understood, at ${where}; check the URL`,
    );
  }

  /** Makes the server's text fit for an error or a log. */
  printable(text: string, params: Params = {}): string {
    const secrets = [this.#endpoint.secret, ...SECRET_PARAMS.map((key) => params[key])].filter(Boolean);
    const clean = secrets.reduce<string>((rest, secret) => rest.replaceAll(String(secret), "[secret]"), text);
    return clean
      .replace(/\p{Cc}+/gu, " ")
      .trim()
      .slice(0, LONGEST_TEXT);
  }

  #refusal(request: ApiRequest, reply: Incoming): HostlerError {
    const { status } = reply;
    if (status === 401) {
      const advice = "check its id and secret, and that it has not expired";
      return new HostlerError("unauthenticated", `${this.name} does not accept the token ${this.tokenId}; ${advice}`);
    }
    const text = this.printable(this.#textOf(reply), request.params);
    const what = `${this.name} refused ${describe(request)}`;
    // From 502 up it is a proxy that speaks, and the daemon behind it may have acted.
    if (status > 501) return outage("lost", `${this.name} did not answer (${status} ${text}); check its services`);
    if (status === 403) return failure(`${what} to the token ${this.tokenId}`, text, "forbidden");
    if (status === 400) return failure(what, text, "invalid_request");
    if (status === 500) return failure(what, text, "internal_error");
    return new HostlerError("unsupported", `${what} (${status} ${text}); check the URL, and the server's version`);
  }

  /** PVE puts it in the reason phrase, and lately in the body too. PBS puts it in a body of plain text. */
  #textOf(reply: Incoming): string {
    const body = errorBody.safeParse(jsonOf(reply)).data;
    if (!body && this.#endpoint.product === "pbs" && reply.body.length > 0) return reply.body.toString();
    const problems = Object.entries(body?.errors ?? {}).map(([param, problem]) => `${param}: ${problem.trim()}`);
    const summary = body?.message?.trim() || Buffer.from(reply.phrase, "latin1").toString();
    return `${summary} ${problems.join("; ")}`;
  }
}

function encode(params: Params): string {
  const pairs = Object.entries(params).flatMap(([key, value]): [string, string][] =>
    value === undefined ? [] : [[key, String(typeof value === "boolean" ? Number(value) : value)]],
  );
  return new URLSearchParams(pairs).toString();
}

function describe({ method, path }: ApiRequest): string {
  return `${method} ${decodeURIComponent(path)}`;
}

function jsonOf({ body }: Incoming): unknown {
  try {
    return parseJson(body, "the reply");
  } catch {
    return undefined;
  }
}
