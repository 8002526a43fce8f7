import { randomBytes } from "node:crypto";
import type { Socket } from "node:net";
import { join } from "node:path";
import { connectUnix } from "../../linux/socket-path.js";
import { deferred, within } from "../../wire/deadline.js";
import { errnoOf, HostlerError, hasCode } from "../../wire/errors.js";
import { MarkSeeker } from "../../wire/serial-sync.js";
import type { Qemu } from "./qemu.js";

/** Long enough for a boot under emulation on a busy host. */
const ANSWER_MS = 180_000;
/** A mark can be lost while QEMU is still closing the last connection. Each new try waits twice as long. */
const FIRST_RETRY_MS = 1000;

/** A clean link to the guest agent over a VM's serial ports. A failure ends with what `qemu` and its guest last said. */
export function connectSerial(directory: string, qemu: Qemu, signal: AbortSignal | undefined): Promise<Socket> {
  return synchronise(directory, signal).catch(async (cause: unknown) => {
    const isGone = ["ECONNREFUSED", "ECONNRESET"].includes(errnoOf(cause) ?? "");
    const error = isGone ? stopped() : cause;
    if (!hasCode(error, "sandbox_not_running", "sandbox_unresponsive")) throw error;
    const words = await qemu.awaitLastWords();
    throw words ? new HostlerError(error.code, `${error.message}: ${words}`, { cause }) : error;
  });
}

function stopped(): HostlerError {
  return new HostlerError("sandbox_not_running", "the VM has stopped");
}

/** See wire/serial-sync.ts. */
async function synchronise(directory: string, signal: AbortSignal | undefined): Promise<Socket> {
  const data = await connectUnix(join(directory, "data.sock"));
  const answered = deferred();
  const hungUp = (): void => answered.reject(stopped());
  data.on("error", hungUp).on("close", hungUp);
  let retry: NodeJS.Timeout | undefined;
  try {
    const sync = (await connectUnix(join(directory, "sync.sock"))).on("error", hungUp);
    data.once("close", () => sync.destroy());
    let [mark, seeker] = ["", new MarkSeeker("")];
    const sendMark = (wait: number): void => {
      mark = randomBytes(16).toString("hex");
      seeker = new MarkSeeker(mark);
      sync.write(`\n${mark}\n`);
      retry = setTimeout(sendMark, wait, 2 * wait);
    };
    const seek = (chunk: Buffer): void => {
      const rest = seeker.push(chunk);
      if (!rest) return;
      clearTimeout(retry);
      data.off("data", seek).pause().unshift(rest);
      data.write(mark);
      answered.resolve();
    };
    sendMark(FIRST_RETRY_MS);
    data.on("data", seek);
    await within(
      { ms: ANSWER_MS, waitingFor: "the VM's guest agent", code: "sandbox_unresponsive", signal },
      answered.promise,
    );
    return data;
  } catch (error) {
    data.destroy();
    throw error;
  } finally {
    clearTimeout(retry);
  }
}
