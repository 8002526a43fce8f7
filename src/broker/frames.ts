import { noteBuffered } from "../linux/garbage.js";

/** TLS, the NATS client and HTTP each copy a frame on its way. */
export function noteFrame(frame: Uint8Array): Uint8Array {
  noteBuffered(4 * frame.length);
  return frame;
}
