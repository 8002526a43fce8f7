import { randomUUID } from "node:crypto";
import { open, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { openPromise } from "yauzl";
import { abortError, abortingAt } from "../wire/deadline.js";
import { errnoOf, HostlerError, messageOf } from "../wire/errors.js";
import { formatBytes, MiB } from "../wire/limits.js";
import { openSource, type Source } from "./oxide/source.js";

/** Below a Rust server's root, this file shows that Oxide is installed. */
export const OXIDE_MARKER = "RustDedicated_Data/Managed/Oxide.Rust.dll";

const MOST_BYTES = 256 * MiB;
const DOWNLOAD_MS = 15 * 60_000;
const WAY_OUT = "point the source at Oxide.Rust-linux.zip of an Oxide release";

/** Fetches Oxide's zip into `directory`, which must exist, and returns its path. The caller removes the file. */
export function downloadOxide(source: string, directory: string, signal: AbortSignal): Promise<string> {
  const path = join(directory, `oxide-${randomUUID()}.zip`);
  return abortingAt({ ms: DOWNLOAD_MS, waitingFor: "Oxide to download", signal }, async (signal) => {
    try {
      await save(source, path, signal);
      await checkArchive(path, signal);
      return path;
    } catch (error) {
      await rm(path, { force: true }).catch(() => {});
      throw signal.aborted ? abortError(signal) : HostlerError.from(error);
    }
  });
}

async function save(from: string, path: string, signal: AbortSignal): Promise<void> {
  signal.throwIfAborted();
  const file = await open(path, "wx", 0o644);
  let source: Source | undefined;
  try {
    source = await openSource(from, signal);
    await writeFile(file, bounded(source), { signal });
  } catch (error) {
    if (errnoOf(error) !== "ECONNRESET") throw error;
    throw new HostlerError("internal_error", "Oxide's download broke off; check the network and try again");
  } finally {
    source?.stream.destroy();
    await file.close();
  }
}

async function* bounded({ stream, size }: Source): AsyncGenerator<Buffer> {
  const check = (bytes: number): void => {
    if (bytes <= MOST_BYTES) return;
    throw new HostlerError("limit_exceeded", `Oxide's source is larger than ${formatBytes(MOST_BYTES)}; ${WAY_OUT}`);
  };
  check(size);
  let received = 0;
  for await (const chunk of stream as AsyncIterable<Buffer>) {
    received += chunk.length;
    check(received);
    yield chunk;
  }
}

async function checkArchive(path: string, signal: AbortSignal): Promise<void> {
  let found = false;
  try {
    // Read to the end, so that a damaged list is found before anything is unpacked.
    for await (const entry of (await openPromise(path)).eachEntry()) {
      signal.throwIfAborted();
      found ||= entry.fileName === OXIDE_MARKER;
    }
  } catch (error) {
    throw new HostlerError("invalid_request", `Oxide's source is not a sound zip (${messageOf(error)}); ${WAY_OUT}`);
  }
  if (!found) throw new HostlerError("invalid_request", `the zip does not hold ${OXIDE_MARKER}; ${WAY_OUT}`);
}
