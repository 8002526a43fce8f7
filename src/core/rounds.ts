import { AGENT } from "./authority/principal.js";
import { destroy } from "./operations/destroy.js";
import { expire, isDue } from "./operations/expire.js";
import { isOverdue, pauseIfIdle } from "./operations/pause.js";
import { runsMain } from "./operations/sleep.js";
import type { Core } from "./parts.js";
import { isResting } from "./sleep-policy.js";
import { SleepRounds } from "./sleep-rounds.js";
import type { Tether, Workload } from "./workload.js";

const ROUND_MS = 1000;
const ROUNDS_PER_CLOCK_SYNC = 60;
/** The rounds between leave such a sandbox to the sleep policy. */
const ROUNDS_PER_EPHEMERAL_CHECK = 2;
const ROUNDS_PER_RETRY = 3;
const ROUNDS_PER_COLLECTION = 10;
/** A wall clock that moved this much more, or less, than time did has been set, or the host has slept. */
const CLOCK_STEP_MS = 500;
/** Long enough for `hostler run` to start its command, or to come back after the agent restarted. */
const EPHEMERAL_GRACE_MS = 10_000;

/** All periodic work, on one timer however many workloads there are. Returns the way to stop it. */
export function startRounds(core: Core): () => void {
  const attending = new Set<Workload>();
  let [round, offset, collectedAt] = [0, Date.now() - performance.now(), -1];

  const attend = (workload: Workload, work: () => Promise<unknown>): Promise<void> => {
    attending.add(workload);
    // A change that fails has been logged. It is tried again after another idle period, not in the next round.
    return work()
      .then(
        () => {},
        () => workload.activity.touch(),
      )
      .finally(() => attending.delete(workload));
  };

  const isFree = (workload: Workload): boolean => !attending.has(workload) && !core.queues.pending(workload.id);
  const sleepRounds = new SleepRounds(core, { attend, isFree });

  const timer = setInterval(() => {
    const [clock, now] = [performance.now(), Date.now()];
    const syncClocks = ++round % ROUNDS_PER_CLOCK_SYNC === 0 || Math.abs(now - clock - offset) > CLOCK_STEP_MS;
    offset = now - clock;
    for (const workload of core.registry.all()) {
      const { tether, record } = workload;
      if (tether?.guest.channel.isOpen) visit(core, workload, tether, clock, now, syncClocks);
      if (!isFree(workload)) continue;
      if (isDue(workload)) void attend(workload, () => expire(core, workload));
      else if (isOverdue(workload)) void attend(workload, () => pauseIfIdle(core, workload.id));
      else if (
        record.spec.ephemeral &&
        record.status !== "paused" &&
        !isResting(record.status) &&
        isAbandoned(workload)
      ) {
        if (round % ROUNDS_PER_EPHEMERAL_CHECK === 0) void attend(workload, () => destroyIfFinished(core, workload));
      }
    }
    void sleepRounds.run();
    if (round % ROUNDS_PER_RETRY === 0) core.changes.retry();
    // Only a change can have left data behind.
    if (round % ROUNDS_PER_COLLECTION !== 0 || collectedAt === core.changes.ended) return;
    collectedAt = core.changes.ended;
    core.collect().catch((err: unknown) => core.log.warn({ err }, "could not collect unused data"));
  }, ROUND_MS);
  return () => clearInterval(timer);
}

function visit(core: Core, workload: Workload, tether: Tether, clock: number, now: number, syncClock: boolean): void {
  try {
    workload.metrics.record(tether.machine.measure(), workload.record.spec.limits.cpus, clock, now);
    if (syncClock && tether.machine.ownsKernel) tether.guest.syncClock();
  } catch (err) {
    core.log.debug({ err, subject: workload.id }, "could not measure a workload");
  }
}

function isAbandoned({ activity }: Workload): boolean {
  return activity.idleMs > EPHEMERAL_GRACE_MS;
}

async function destroyIfFinished(core: Core, workload: Workload): Promise<void> {
  if (await runsMain(workload)) return;
  if (isAbandoned(workload)) await destroy(core, AGENT, workload.id);
}
