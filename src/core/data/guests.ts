// What an instance may ask about, and do to, itself.
import { HostlerError } from "../../wire/errors.js";
import { limits } from "../../wire/limits.js";
import { randomId, requireName } from "../../wire/names.js";
import { isSameSecret } from "../../wire/same-secret.js";
import { GUEST } from "../authority/principal.js";
import type { Instance } from "../instances/instance.js";
import { isGuest } from "../instances/spec.js";
import { ration } from "./allowance.js";
import { backUp, backUpAll, declaredSeries, occasion, thin } from "./back-up.js";
import { type Backup, type Mark, newestOf, SNAPSHOTS, shortId } from "./backup.js";
import { standsOn, tokenOf } from "./care.js";
import { listOn } from "./catalogue.js";
import type { Data } from "./data.js";
import type { GuestServices } from "./guest-services.js";
import { restoreInto } from "./restore.js";
import type { DataRounds } from "./rounds.js";
import { attemptAt } from "./schedule.js";
import { adHocSeries, type Series } from "./series.js";
import { statusOf } from "./status.js";

const LIST_MS = 60_000;
/** Time for the answer to leave before the one who asked is stopped. */
const LAST_WORD_MS = 250;

function iso(at: number | undefined): string | null {
  return at === undefined ? null : new Date(at).toISOString();
}

function describe(mark: Mark | undefined): object | null {
  return mark ? { id: shortId(mark), at: iso(mark.at), age_seconds: Math.floor((Date.now() - mark.at) / 1000) } : null;
}

export function guestServices(data: Data, rounds: DataRounds): GuestServices {
  const get = (id: string): Instance => data.instances.get(id);
  const rationSnapshots = (instance: Instance): void => {
    data.core.authority.admit(GUEST, "snapshot", instance.subject);
    ration(data, instance, GUEST, "snapshots and rollbacks", { hour: limits.guestSnapshotsPerHour });
  };
  const dueSeries = (instance: Instance): Series[] =>
    declaredSeries(data, instance).filter((series) => {
      const record = data.ledgers.find(instance.record.lineage, series);
      return record && instance.backingUp === 0 && attemptAt(series, record, Date.now()) <= Date.now();
    });

  return {
    callerOf: (token) => {
      const instance = data.instances.find(token.split(".")[0] ?? "");
      if (!instance?.spec.guestApi) return undefined;
      return isSameSecret(token, tokenOf(data, instance)) ? instance.id : undefined;
    },

    storage: (id) => {
      const { spec } = get(id);
      const targets = data.targets.all();
      const mounts = spec.holdings.map((holding) => {
        const target = targets.find(({ spec: { id: on }, path }) =>
          standsOn({ ...spec, holdings: [holding] }, on, path),
        );
        const inside = isGuest(spec.launch)
          ? spec.launch.mounts.find(({ source }) => source === holding.source)
          : undefined;
        const backup = holding.bulk ?? (spec.backups.length > 0 ? "instance" : "none");
        return {
          path: inside?.target ?? holding.source,
          class: target?.spec.class ?? "fast",
          bulk: Boolean(holding.bulk),
          backup,
        };
      });
      return { mounts };
    },

    snapshot: async (id, wanted) => {
      const instance = get(id);
      const name = requireName("snapshot name", wanted || `snapshot-${randomId().slice(0, 6)}`);
      rationSnapshots(instance);
      // It has quiesced itself, if it cares to, and is waiting for our answer.
      const series = { ...adHocSeries(instance.spec, SNAPSHOTS), cold: false, hooks: undefined };
      const { backups } = await backUpAll(data, instance, [series], occasion(data, "request", { name, force: true }));
      await thin(data, instance, series, (all) => {
        const own = all.filter(({ cause }) => cause === "request");
        const current = own.filter((each) => own.findLast((other) => other.name === each.name) === each);
        return own.filter((each) => !current.slice(-limits.guestSnapshots).includes(each));
      });
      return { name, ...describe(backups[0]) };
    },

    rollback: async (id, name) => {
      const instance = get(id);
      // Only to what it took itself: an older state of any other kind is for its owner to choose.
      const isIt = (each: Backup): boolean =>
        each.lineage === instance.record.lineage && each.cause === "request" && each.name === name;
      rationSnapshots(instance);
      const snapshot = (await listOn(data, SNAPSHOTS, AbortSignal.timeout(LIST_MS))).findLast(isIt);
      if (!snapshot)
        throw new HostlerError("not_found", "this guest has no snapshot of that name; take one with POST /snapshot");
      setTimeout(
        () => restoreInto(data, GUEST, instance, [snapshot], { progress: () => {} }).catch(() => {}),
        LAST_WORD_MS,
      );
      return { name, state: "queued" };
    },

    backup: async (id) => {
      const instance = get(id);
      data.core.authority.admit(GUEST, "backup", instance.subject);
      if (instance.backingUp > 0) throw new HostlerError("conflict", "a backup is under way; see GET /backup/status");
      // One that is due is the scheduled one, which the guest has only chosen the moment of.
      const due = dueSeries(instance);
      const work =
        due.length > 0 ? backUpAll(data, instance, due, occasion(data, "schedule")) : backUp(data, GUEST, instance, {});
      work.catch(() => {});
      return { state: "queued", scheduled: due.length > 0 };
    },

    backupDue: (id) => {
      const instance = get(id);
      rounds.asked.set(instance, Date.now());
      const next = Math.min(...statusOf(data, instance).flatMap(({ dueAt }) => dueAt ?? []));
      return { due: dueSeries(instance).length > 0, due_at: iso(Number.isFinite(next) ? next : undefined) };
    },

    backupStatus: (id) => {
      const instance = get(id);
      const all = statusOf(data, instance);
      const newest = (mark: "last" | "good"): Mark | undefined => newestOf(all.map((each) => each[mark]));
      const failed = all.some(({ failure }) => failure);
      return {
        state: instance.backingUp > 0 ? "running" : failed ? "failed" : newest("last") ? "done" : "none",
        last: describe(newest("last")),
        last_good: describe(newest("good")),
        // Why one failed would tell it of the host's paths and servers.
        targets: all.map(({ storage, last, failure, overdue }) => ({
          storage,
          last: describe(last),
          failed: Boolean(failure),
          overdue,
        })),
      };
    },

    restoreTestStatus: (id) => {
      const [test] = statusOf(data, get(id))
        .flatMap((each) => each.test ?? [])
        .sort((a, b) => b.at - a.at);
      return {
        state: test ? (test.passed ? "passed" : "failed") : "none",
        at: iso(test?.at),
        backup: describe(test?.backup),
      };
    },
  };
}
