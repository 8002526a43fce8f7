import { constants } from "node:fs";
import { open } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { isServing, localPort, ownSockets } from "../../linux/socket-tables.js";
import { asBuffer } from "../../wire/bytes.js";
import { MiB } from "../../wire/limits.js";
import type { Games } from "./games.js";
import type { Run } from "./runner.js";
import type { ReadySettings } from "./spec.js";

/** After this it counts as running anyway: a game's update may have changed its line. */
const PATIENCE_MS = 15 * 60_000;
const POLL_MS = { first: 25, longest: 1000 };

/** Looks for any of some texts in a stream, also across its chunks. */
export class TextSeeker {
  readonly #wanted: Buffer[];
  readonly #overlap: number;
  #tail = Buffer.alloc(0);

  constructor(texts: readonly string[]) {
    this.#wanted = texts.map((text) => Buffer.from(text));
    this.#overlap = Math.max(1, ...this.#wanted.map(({ length }) => length));
  }

  finds(chunk: Uint8Array): boolean {
    const window = Buffer.concat([this.#tail, asBuffer(chunk)]);
    this.#tail = Buffer.from(window.subarray(-this.#overlap));
    return this.#wanted.some((text) => window.includes(text));
  }
}

export function isReadyAtOnce({ lines, port, queryPort }: ReadySettings): boolean {
  return lines.length === 0 && !port && !queryPort;
}

/** Polls the signs that the console does not give. False if none came in time. */
export async function pollReadiness(
  ready: ReadySettings,
  run: Run,
  games: Games,
  logOffset: number,
  signal: AbortSignal,
): Promise<boolean> {
  const { port, queryPort, logFile } = ready;
  const signs: (() => Promise<boolean>)[] = [];
  if (port) {
    signs.push(async () => {
      const sockets = (await run.sockets?.(port.protocol, signal)) ?? ownSockets(port.protocol);
      return sockets.some((row) => localPort(row) === port.number && isServing(row, port.protocol));
    });
  }
  if (queryPort) signs.push(() => games.players(queryPort, signal).then(() => true));
  if (logFile) signs.push(logReader(logFile, logOffset, new TextSeeker(ready.lines)));
  for (
    let pause = POLL_MS.first;
    Date.now() < run.startedAt + PATIENCE_MS;
    pause = Math.min(pause * 1.2, POLL_MS.longest)
  ) {
    for (const sign of signs) if (await sign().catch(() => false)) return true;
    await sleep(signs.length > 0 ? pause : 10 * POLL_MS.longest, undefined, { signal });
  }
  return false;
}

/** Reads what has been added since `offset`. A file that has shrunk has been started afresh. */
function logReader(path: string, offset: number, seeker: TextSeeker): () => Promise<boolean> {
  let position = offset;
  return async () => {
    // The server could have made it anything.
    const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK | constants.O_NOFOLLOW);
    try {
      const stats = await file.stat();
      if (stats.size < position) position = 0;
      if (!stats.isFile() || stats.size === position) return false;
      const { buffer, bytesRead } = await file.read(Buffer.alloc(Math.min(4 * MiB, stats.size - position)), {
        position,
      });
      position += bytesRead;
      return seeker.finds(buffer.subarray(0, bytesRead));
    } finally {
      await file.close();
    }
  };
}
