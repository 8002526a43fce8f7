// What the agent and the router say to each other: a line of JSON for each call, answer and notice.
import type { Socket } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";
import type { LinkRules, Traffic } from "../core/network.js";
import { RecordFile } from "../linux/durable.js";
import type { ProcessIdentity } from "../linux/processes.js";
import { type ErrorCode, HostlerError } from "../wire/errors.js";
import type { Cidr } from "../wire/ipv4.js";
import type { Port } from "../wire/network.js";

/** An agent replaces a router that has another number. Raise it with any change to these messages or to the rules. */
export const ROUTER_VERSION = 3;
/** The descriptor of its network namespace, which a router is started with and keeps. */
export const NAMESPACE_FD = 3;
/** On the gateway. Guests keep the URL that they were started with, so it must never change. */
export const GUEST_API_PORT = 8443;

export interface RouterSettings {
  directory: string;
  /** Whether it may change the host's network. Either way it is root in its own. */
  privileged: boolean;
  /** The owner's choice. */
  subnet?: Cidr | undefined;
  /** That of an earlier router in the same namespace, whose cables have their addresses. */
  kept?: Cidr | undefined;
}

export interface LinkSpec extends LinkRules {
  slot: number;
  /** Absent until this agent has plugged a machine in. The device is then left as it is. */
  nic?: { device: "veth" | "tap"; process: ProcessIdentity } | undefined;
}

export interface LinkState {
  ports: Port[];
  /** Of ports that could not be published. */
  failures: Failure[];
}

export interface Failure {
  code: ErrorCode;
  message: string;
}

export interface RouterCalls {
  /** These links and no others. */
  sync(links: LinkSpec[]): LinkState[];
  put(link: LinkSpec): LinkState;
  /** The same, and plugs its machine in. `tap` is the router's descriptor, unless that machine has one already. */
  plug(link: LinkSpec): { tap?: number | undefined };
  remove(slot: number): null;
  traffic(nothing: null): [slot: number, Traffic][];
  /** Leads `GUEST_API_PORT` to that Unix socket from now on. Returns the gateway. */
  relayApi(path: string): number;
}

export interface RouterStatus {
  subnet: Cidr;
  /** Whether the host has a route to the subnet. */
  reachable: boolean;
  uplink: string;
  problem?: string | undefined;
}

/** The shape of a list of calls such as `RouterCalls`. */
export type CallList<Calls> = Record<keyof Calls, (argument: never) => unknown>;

export type HandlersOf<Calls extends CallList<Calls>> = {
  [M in keyof Calls]: (argument: Parameters<Calls[M]>[0]) => Promise<ReturnType<Calls[M]>>;
};

export interface Answer {
  is: "answer";
  id: number;
  result?: unknown;
  failure?: Failure;
}

export type Notice =
  /** The first on each connection. */
  | { is: "status"; status: RouterStatus }
  | { is: "knock"; slot: number }
  | { is: "refusal"; slot: number; target: string };

/** What a router leaves for the next agent, and for its own successor. */
export interface RouterRecord {
  version: number;
  process: ProcessIdentity | undefined;
  subnet?: Cidr | undefined;
  /** The name of its interface and its table on the host. */
  hostSide?: string | undefined;
  /** The indexes of the host's interfaces on which we turned forwarding on. */
  openedInterfaces?: number[] | undefined;
  /** From a router of version 2: the host's interfaces at the time that it turned `ip_forward` on. */
  beforeForwarding?: string[] | undefined;
}

export function routerRecord(directory: string): RecordFile<RouterRecord> {
  return new RecordFile(join(directory, "router.json"), 1);
}

export function routerSocket(directory: string): string {
  return join(directory, "router.sock");
}

export function sendLine(socket: Socket, message: object): void {
  socket.write(`${JSON.stringify(message)}\n`);
}

/** Both ends are ours, and are trusted. */
export function readLines<T>(socket: Socket, heard: (message: T) => void): void {
  // readline stops listening at the end of the input, after which a write can still fail.
  socket.on("error", () => {});
  const lines = createInterface({ input: socket }).on("error", () => socket.destroy());
  // The last line of a peer that was killed may be cut short.
  socket.prependListener("end", () => lines.removeAllListeners("line"));
  lines.on("line", (line) => heard(JSON.parse(line)));
}

/** Answers each call that arrives on `socket`. `inTurn` decides when it is handled. */
export function answerCalls<Calls extends CallList<Calls>>(
  socket: Socket,
  handlers: HandlersOf<Calls>,
  inTurn: (work: () => Promise<unknown>) => Promise<unknown>,
): void {
  readLines<{ id: number; method: keyof Calls; argument: never }>(socket, ({ id, method, argument }) => {
    inTurn(() => handlers[method](argument)).then(
      (result) => sendLine(socket, { is: "answer", id, result }),
      (thrown: unknown) => {
        const { code, message } = HostlerError.from(thrown);
        sendLine(socket, { is: "answer", id, failure: { code, message } });
      },
    );
  });
}
