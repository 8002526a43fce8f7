import { createHash } from "node:crypto";
import { createReadStream, createWriteStream } from "node:fs";
import { open } from "node:fs/promises";
import type { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { noteBuffered } from "../linux/garbage.js";
import { awaitTool, startTool, tailOf, toolFailure } from "../linux/tool.js";
import { HostlerError } from "../wire/errors.js";
import { MiB } from "../wire/limits.js";

/** By the first bytes of a file. Media types are wrong too often to go by. */
const MAGIC = { gzip: "1f8b", zstd: "28b52ffd", xz: "fd377a585a00", bzip2: "425a68" } as const;
export const IMAGE_TIMEOUT_MS = 6 * 3_600_000;

export async function compressionOf(path: string): Promise<string | undefined> {
  const file = await open(path);
  const { buffer } = await file.read(Buffer.alloc(8), 0, 8, 0).finally(() => file.close());
  return Object.entries(MAGIC).find(([, magic]) => buffer.toString("hex").startsWith(magic))?.[0];
}

/** Copies `source` to `target` without its compression, if it has any. */
export async function decompress(
  source: string,
  target: string,
  signal: AbortSignal,
): Promise<{ digest: string; size: number }> {
  const hash = createHash("sha256");
  let size = 0;
  const copy = (input: Readable): Promise<void> =>
    pipeline(
      input,
      async function* (chunks: AsyncIterable<Buffer>) {
        for await (const chunk of chunks) {
          hash.update(chunk);
          size += chunk.length;
          noteBuffered(chunk.length);
          yield chunk;
        }
      },
      createWriteStream(target),
      { signal },
    );

  const tool = await compressionOf(source);
  if (tool) {
    const options = { purpose: `unpack ${tool} data`, timeoutMs: IMAGE_TIMEOUT_MS, signal };
    const input = await open(source);
    try {
      const child = startTool([tool, "-dc"], [input.fd, "pipe", "pipe"], options);
      const stderr = tailOf(child.stderr);
      const [code] = await Promise.all([awaitTool(child, "close", options), copy(child.stdout as Readable)]);
      const damaged = `${toolFailure(options.purpose, code, stderr()).message}; the file is damaged or cut short`;
      if (code !== 0) throw new HostlerError("invalid_request", damaged);
    } finally {
      await input.close();
    }
  } else await copy(createReadStream(source, { highWaterMark: MiB }));
  return { digest: `sha256:${hash.digest("hex")}`, size };
}
