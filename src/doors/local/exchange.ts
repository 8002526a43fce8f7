import type { Socket } from "node:net";
import { hangUp, leftOpen } from "../../linux/conversation.js";
import { within } from "../../wire/deadline.js";
import { messageOf } from "../../wire/errors.js";
import { encodeLifecycle, type GuestResponse, type HostResponse, readLifecycle } from "../../wire/lifecycle.js";

export const REQUEST_MS = 10_000;

/** One request and one answer. Whatever goes wrong is answered as an `Error`. */
export async function exchange(
  socket: Socket,
  answer: (body: Buffer) => Promise<GuestResponse | HostResponse>,
): Promise<void> {
  try {
    const body = await within({ ms: REQUEST_MS, waitingFor: "a request" }, readLifecycle(leftOpen(socket)));
    if (body) hangUp(socket, encodeLifecycle(await answer(body)));
    else socket.destroy();
  } catch (error) {
    hangUp(socket, encodeLifecycle({ Error: { message: messageOf(error).slice(0, 1000) } }));
  }
}
