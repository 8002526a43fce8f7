// `restic unlock` takes a reused pid for a live holder, and its only other mode removes live locks too.
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { hostname, uptime } from "node:os";
import * as z from "zod";
import { processStat } from "../../linux/processes.js";
import { HostlerError, unless } from "../../wire/errors.js";
import { idsIn } from "../stores/store.js";
import type { Call, Outcome, Restic } from "./restic.js";

/** A running restic renews its lock every five minutes. */
const STALE_MS = 30 * 60_000;
/** For a clock that has been set since the lock was taken. */
const CLOCK_SLACK_MS = 60_000;
const MS_PER_TICK = 10;
const ATTEMPTS = 3;

const schema = z.object({
  time: z.coerce.date(),
  hostname: z.string().default(""),
  username: z.string().default(""),
  pid: z.number().default(0),
  exclusive: z.boolean().default(false),
});
type Lock = z.infer<typeof schema>;

export function isStale(lock: Pick<Lock, "time" | "hostname" | "pid">): boolean {
  const age = Date.now() - lock.time.getTime();
  if (lock.hostname !== hostname()) return Math.abs(age) > STALE_MS;
  const stat = processStat(lock.pid);
  const name = unless(["ENOENT", "ESRCH"], () => readFileSync(`/proc/${lock.pid}/comm`, "latin1"));
  if (!stat || stat.state === "Z" || !name?.includes("restic")) return true;
  const processAge = uptime() * 1000 - stat.startTicks * MS_PER_TICK;
  return age > processAge + CLOCK_SLACK_MS;
}

/** Runs a command that takes a lock. Locks are looked at only if restic stumbles over one, so they cost nothing. */
export async function runLocking(restic: Restic, args: string[], call: Call): Promise<Outcome> {
  for (let attempt = 1; ; attempt++) {
    const outcome = await restic.run(args, call);
    const isLocked = outcome.code !== 0 && /already locked|invalid lock/.test(outcome.said);
    if (!isLocked || attempt === ATTEMPTS) return outcome;
    const live = await removeStale(restic, call.signal);
    const holder = live.find(({ exclusive }) => exclusive || args[0] !== "backup");
    if (holder) throw locked(restic.target, holder);
  }
}

/** Returns the others. */
async function removeStale(restic: Restic, signal: AbortSignal): Promise<Lock[]> {
  const live: Lock[] = [];
  for (const id of await idsIn(restic.store, "locks", signal)) {
    const bytes = await restic.store.get(`locks/${id}`, signal);
    if (!bytes) continue;
    // One that does not match its name was cut short by a crash. restic would try to read it again and again.
    const isWhole = createHash("sha256").update(bytes).digest("hex") === id;
    const text = isWhole && (await restic.output(["cat", "lock", id, "--no-lock"], { purpose: "read a lock", signal }));
    const lock = text && schema.parse(JSON.parse(text.toString()));
    if (lock && !isStale(lock)) live.push(lock);
    else await restic.store.remove(`locks/${id}`, signal);
  }
  return live;
}

function locked(target: string, { username, hostname, pid, time }: Lock): HostlerError {
  const seconds = Math.max(0, Math.round((Date.now() - time.getTime()) / 1000));
  const age = seconds < 120 ? `${seconds} s` : `${Math.round(seconds / 60)} min`;
  const holder = `${username}@${hostname} (restic, pid ${pid}), whose lock is ${age} old`;
  const wayOut = "let it finish; the lock of another host is removed once it has not been renewed for 30 minutes";
  return new HostlerError("conflict", `the repository on "${target}" is locked by ${holder}; ${wayOut}`);
}
