import { chmodSync, closeSync } from "node:fs";
import { Socket } from "node:net";
import { hangUp, leftOpen } from "../linux/conversation.js";
import { makeFoldersSync } from "../linux/folders.js";
import { acceptForever, bareListener } from "../linux/listener.js";
import { messageOf } from "../wire/errors.js";
import { GUEST_MEMORY_FOLDER, MOST_HOST_REQUESTS } from "../wire/guest-boot.js";
import { limits } from "../wire/limits.js";
import { lengthPrefixed, readPrefixed } from "../wire/prefixed.js";

const PATH = `${GUEST_MEMORY_FOLDER}/host.sock`;
/** Long enough for the host to start a VM from its disk. */
const ANSWER_MS = 300_000;

/** Where programs in the guest send mvm's host-bound requests. They are passed on unread: the host trusts none of it. */
export class HostSocket {
  readonly #waiting = new Map<number, Socket>();
  #lastId = 0;
  #connections = 0;

  /** `send` returns false if there is no host at the moment. */
  constructor(private readonly send: (request: number, body: Uint8Array) => boolean) {}

  listen(): void {
    makeFoldersSync(GUEST_MEMORY_FOLDER);
    // Node's own server would load its cluster and child_process modules into every start.
    acceptForever(bareListener(PATH, MOST_HOST_REQUESTS), (fd) => {
      if (this.#connections >= MOST_HOST_REQUESTS) return closeSync(fd);
      this.#connections++;
      const socket = new Socket({ fd, allowHalfOpen: true }).once("close", () => this.#connections--);
      this.#serve(socket).catch((error: unknown) => refuse(socket, messageOf(error)));
    });
    chmodSync(PATH, 0o666);
  }

  answered(request: number, body: Uint8Array): void {
    const socket = this.#waiting.get(request);
    this.#waiting.delete(request);
    if (socket) hangUp(socket, lengthPrefixed(body, 4));
  }

  hostLeft(): void {
    for (const socket of this.#waiting.values()) refuse(socket, "the host's agent went away; try again");
    this.#waiting.clear();
  }

  async #serve(socket: Socket): Promise<void> {
    const request = ++this.#lastId;
    socket.on("error", () => {}).once("close", () => this.#waiting.delete(request));
    socket.setTimeout(10_000, () => socket.destroy());
    for await (const body of readPrefixed(leftOpen(socket), 4, limits.lifecycleFrameBytes)) {
      socket.setTimeout(ANSWER_MS);
      if (this.send(request, body)) this.#waiting.set(request, socket);
      else refuse(socket, "the host's agent is not running; try again");
      return;
    }
    socket.destroy();
  }
}

function refuse(socket: Socket, message: string): void {
  hangUp(socket, lengthPrefixed(Buffer.from(JSON.stringify({ Error: { message } })), 4));
}
