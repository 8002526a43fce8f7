import type { IncomingMessage, ServerResponse } from "node:http";
import type { Duplex } from "node:stream";
import type { Log } from "../../core/log.js";
import type { Clients } from "../../wire/services.js";

/** As much of our API as the door uses. */
export type Api = Pick<Clients, "sandboxes" | "processes" | "files" | "storage">;

export interface KeyHolder {
  api: Api;
  /** False for a key that may only look. It gets no token of a sandbox. */
  mayEnter: boolean;
}

/** One sandbox for all time. An id alone can be used again, and a host can claim any id and time for a sandbox of its own. */
export interface Identity {
  /** Empty at an agent. */
  host: string;
  id: string;
  createdAtMs: bigint;
}

export interface PortTarget {
  id: string;
  port: number;
}

/** What the door stands before: an agent, or a hub. */
export interface Backend {
  /** Undefined for a key that is not known. */
  forKey(key: string): Promise<KeyHolder | undefined>;
  /**
   * The API with the right to go inside that sandbox, or undefined if there is none. The id is a stranger's text. The
   * door calls `sandboxes.get`, and nothing else until it has checked the caller's token against the answer.
   */
  forSandbox(id: string): Promise<Api | undefined>;
  /** Sandboxes' tokens are derived from it. It must be the same in every process, and after a restart. */
  secret(): Uint8Array;
  /** The sandboxes that a signed URL may be for, since it names none: at most `most`, the likeliest first. */
  candidates(most: number): Promise<Identity[]>;
  /** These two pass on a request that the door has admitted, with its own path. They answer it whatever happens. */
  forward(target: PortTarget, request: IncomingMessage, response: ServerResponse): Promise<void>;
  forwardUpgrade(target: PortTarget, request: IncomingMessage, socket: Duplex): Promise<void>;
  /** What follows `PORT-ID.` in the names of sandboxes' ports. Without it, that is taken from each request. */
  domain?: string | undefined;
  log: Log;
}
