// Joins the logs of a run's containers into one console. The engine keeps them, so a slow reader only falls behind.
import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import type { ConsoleChunk } from "../../core/instances/runner.js";
import type { Log } from "../../core/log.js";
import { deferred, onAbort } from "../../wire/deadline.js";
import { messageOf } from "../../wire/errors.js";
import { DISORDER_MS, type Entry, EntrySplitter, formatCursor, type Mark, parseCursor, Sieve } from "./log-lines.js";
import { type Call, listen } from "./programs.js";
import type { RunRecord } from "./record.js";
import { isEngine, type Stack } from "./stack.js";

/** One program to read from: an engine's client for one container, or compose for all. */
interface Feed {
  /** Absent where each line names its container. */
  member?: { key: string; service: string };
  since: number;
  labelled: boolean;
  call(follow: boolean, marks: Map<string, Mark>): Call;
}

interface Batch {
  text: string;
  marks: Map<string, Mark>;
}

export interface Following {
  stack: Stack;
  record: RunRecord;
  log: Log;
  /** Aborts when the run has ended: what is left is then read once more. */
  over: AbortSignal;
  /** Any of these ends the output at once. */
  stops: AbortSignal[];
}

const MOST_CONTAINERS = 1024;

function feedsOf(stack: Stack, { source, members, startedAt }: RunRecord): Feed[] {
  const [purpose, labelled] = ["read the logs", members.length > 1];
  const flags = (follow: boolean): string[] => ["logs", "--timestamps", ...(follow ? ["--follow"] : [])];
  if (!isEngine(source)) {
    const since = Math.min(startedAt, ...members.map((member) => member.since));
    return [{ since, labelled, call: (follow) => stack.compose(purpose, [...flags(follow), "--no-color"]) }];
  }
  return members.map(({ id, service, since }) => {
    const key = id.slice(0, 12);
    const call: Feed["call"] = (follow, marks) => {
      const mark = marks.get(key);
      const from = Math.max(since, mark ? Date.parse(mark[0]) - DISORDER_MS : 0);
      return stack.engine(source, purpose, [...flags(follow), "--since", new Date(from).toISOString(), id]);
    };
    return { member: { key, service }, since, labelled, call };
  });
}

/** One reading of a feed, from `marks`, which it moves on. */
async function* read(
  feed: Feed,
  marks: Map<string, Mark>,
  follow: boolean,
  signal: AbortSignal,
): AsyncGenerator<Batch> {
  const splitter = new EntrySplitter();
  const sieves = new Map<string, Sieve>();
  const batchOf = (entries: Entry[]): Batch[] => {
    const batch: Batch = { text: "", marks: new Map() };
    for (const entry of entries) {
      const key = feed.member?.key ?? entry.name;
      if (!sieves.has(key) && sieves.size < MOST_CONTAINERS) sieves.set(key, new Sieve(feed.since, marks.get(key)));
      const mark = sieves.get(key)?.pass(entry);
      if (!mark) continue;
      batch.marks.set(key, mark);
      const name = feed.labelled && (feed.member?.service ?? entry.name);
      // Among several services each piece gets a line, or another's words would land in the middle of it.
      batch.text += name ? `${name} | ${entry.text}${entry.text.endsWith("\n") ? "" : "\n"}` : entry.text;
    }
    for (const [key, mark] of batch.marks) marks.set(key, mark);
    return batch.text ? [batch] : [];
  };
  for await (const chunk of listen(feed.call(follow, marks), follow, signal)) yield* batchOf(splitter.push(chunk));
  if (!follow && !signal.aborted) yield* batchOf(splitter.flush());
}

export async function* followLogs(following: Following, cursor: string): AsyncGenerator<ConsoleChunk> {
  const [all, live] = [new AbortController(), new AbortController()];
  const waiting: { batch: Batch; taken(): void }[] = [];
  let news = deferred();
  const stop = (): void => {
    all.abort();
    live.abort();
    for (const { taken } of waiting.splice(0)) taken();
    news.resolve();
  };
  const listeners = [onAbort(following.over, () => live.abort()), ...following.stops.map((s) => onAbort(s, stop))];

  /** Each feed waits until its batch is taken, which bounds the memory. True if there was anything. */
  const pour = async (batches: AsyncIterable<Batch>): Promise<boolean> => {
    let any = false;
    try {
      for await (const batch of batches) {
        if (all.signal.aborted) break;
        any = true;
        news.resolve();
        await new Promise<void>((taken) => waiting.push({ batch, taken }));
      }
    } catch (error) {
      if (!all.signal.aborted) following.log.debug({ error: messageOf(error) }, "could not read a stack's logs");
    }
    return any;
  };
  const pump = async (feed: Feed): Promise<void> => {
    const marks = parseCursor(cursor);
    // A follower ends whenever its container or the engine does, and either may come back.
    for (let pause = 500; !live.signal.aborted; pause = Math.min(pause * 2, 30_000)) {
      if (await pour(read(feed, marks, true, live.signal))) pause = 500;
      await sleep(pause, undefined, { signal: live.signal }).catch(() => {});
    }
    await pour(read(feed, marks, false, all.signal));
  };

  const feeds = feedsOf(following.stack, following.record);
  setMaxListeners(2 * feeds.length + 10, all.signal, live.signal);
  void Promise.all(feeds.map(pump)).then(stop);
  const delivered = parseCursor(cursor);
  try {
    while (!all.signal.aborted) {
      const next = waiting.shift();
      if (!next) {
        news = deferred();
        await news.promise;
        continue;
      }
      for (const [key, mark] of next.batch.marks) delivered.set(key, mark);
      try {
        yield { data: Buffer.from(next.batch.text, "latin1"), cursor: formatCursor(delivered), skippedBytes: 0 };
      } finally {
        next.taken();
      }
    }
  } finally {
    stop();
    for (const stopListening of listeners) stopListening();
  }
}
