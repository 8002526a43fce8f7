import type { Socket } from "node:net";
import { LineClient } from "./line-client.js";
import type { Notice, RouterCalls } from "./protocol.js";

export type Heard = (notice: Notice) => void;

/** One connection to the router. */
export class RouterClient extends LineClient<RouterCalls, Notice> {
  constructor(socket: Socket, heard: Heard) {
    super(socket, { name: "the workloads' router", answerMs: 60_000 }, heard);
  }
}
