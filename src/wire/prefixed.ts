// Messages that follow their own length, which is big-endian.
import { asBuffer, type ByteSource, Gatherer } from "./bytes.js";
import { HostlerError } from "./errors.js";
import { formatBytes } from "./limits.js";

export function lengthPrefixed(body: Uint8Array, width: 2 | 4): Buffer {
  const prefix = Buffer.alloc(width);
  prefix.writeUIntBE(body.length, 0, width);
  return Buffer.concat([prefix, body]);
}

/** A length above `most` is refused before any of its body is read. A last message that is cut short is dropped. */
export async function* readPrefixed(source: ByteSource, width: 2 | 4, most: number): AsyncGenerator<Buffer, void> {
  let gathered = new Gatherer();
  let bodyBytes: number | undefined;
  for await (const chunk of source) {
    for (let rest = asBuffer(chunk); rest.length > 0 || bodyBytes === 0; ) {
      const missing = (bodyBytes ?? width) - gathered.length;
      gathered.add(rest.subarray(0, missing));
      if (rest.length < missing) break;
      rest = rest.subarray(missing);
      const { bytes } = gathered;
      gathered = new Gatherer();
      if (bodyBytes !== undefined) yield bytes;
      bodyBytes = bodyBytes === undefined ? bytes.readUIntBE(0, width) : undefined;
      if (bodyBytes !== undefined && bodyBytes > most) {
        throw new HostlerError(
          "limit_exceeded",
          `a frame of ${bodyBytes} bytes is over the ${formatBytes(most)} limit`,
        );
      }
    }
  }
}
