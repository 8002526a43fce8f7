// The gate for desired state. It lists what is harmless, so that a setting which is added later is held until it is listed.
import type { TargetSpec } from "../../storage/targets/target.js";
import { isPrivate } from "../../wire/ipv4.js";
import { FIRST_OPEN_PORT, parsePolicy } from "../../wire/network.js";
import { isShorter, keepsAll } from "../data/retention.js";
import { isFrequent } from "../data/schedule.js";
import { keyOf, type Series } from "../data/series.js";
import type { Access } from "../gate.js";
import { type InstanceSpec, isDelegated, isGuest, isSame } from "../instances/spec.js";
import type { Concern } from "./step.js";

/** What the gate needs to know of the host. */
export interface Surroundings {
  access: Access;
  /** Whether a volume of that name exists, here or on a target, or is any other instance's. */
  isTaken(volume: string, by: string): boolean;
  /** Whether an image's name stands for something that the hub may not start: the host's files, or an instance's disk. */
  isPrivateImage(image: string): boolean;
  /** Before and after the change. */
  seriesOf(spec: InstanceSpec, when: "before" | "after"): Series[];
  hasBackups(instance: string, series: Series): boolean;
}

function concernsIf(losesData: boolean, reasons: Record<string, unknown>): Concern[] {
  return Object.entries(reasons).flatMap(([reason, holds]) => (holds ? { reason, losesData } : []));
}

function networkConcerns({ launch }: InstanceSpec): Concern[] {
  if (!isGuest(launch)) return [];
  const policy = parsePolicy(launch.network || "public");
  return concernsIf(false, {
    "it allows a private range": policy.is === "allow" && policy.ranges.some(isPrivate),
    [`it publishes a port below ${FIRST_OPEN_PORT}`]: launch.ports.some(({ hostPort }) => hostPort < FIRST_OPEN_PORT),
  });
}

/** A schedule would be a way round the hub's ration of backups, and could fill a target that others need. */
function scheduleConcerns(added: Series[]): Concern[] {
  const now = Date.now();
  return concernsIf(false, {
    "it backs up or tests more often than hourly": added.some((series) => isFrequent(series, now)),
  });
}

export function concernsOfNew(spec: InstanceSpec, host: Surroundings): Concern[] {
  const { launch, holdings, id } = spec;
  const sources = [...holdings, ...(isGuest(launch) ? launch.mounts : [])].map(({ source }) => source);
  return [
    ...concernsIf(false, {
      "it runs on the host itself": launch && !isGuest(launch) && !isDelegated(launch),
      "it names a guest or an archive of the host": isDelegated(launch) && (launch.vmid || launch.image),
      "it names a host path": spec.root || sources.some((source) => source.startsWith("/")),
      "it attaches a volume that is not its own": sources.some(
        (source) => !source.startsWith("/") && host.isTaken(source, id),
      ),
      "its image holds the host's or an instance's data": isGuest(launch) && host.isPrivateImage(launch.image),
      "it starts from another instance's backup": spec.golden,
    }),
    ...networkConcerns(spec),
    ...scheduleConcerns(host.seriesOf(spec, "after")),
  ];
}

export function concernsOfChange(before: InstanceSpec, after: InstanceSpec, host: Surroundings): Concern[] {
  const placeOf = ({ holdings }: InstanceSpec, name: string): unknown =>
    holdings.filter((each) => each.name === name).map(({ source, storage }) => [source, storage]);
  const moves = before.holdings.some(({ name }) => !isSame(placeOf(before, name), placeOf(after, name)));
  const [old, now] = [before.launch, after.launch];
  const losesDisk =
    isGuest(old) &&
    (now?.driver !== old.driver || (old.driver === "vm" && isGuest(now) && now.limits.diskMb !== old.limits.diskMb));
  const rest = (spec: InstanceSpec): unknown => essence(spec, host.access);
  const rewired = isGuest(old) && isGuest(now) && !isSame([old.network, old.ports], [now.network, now.ports]);
  return [
    ...concernsIf(true, { "it changes where its data lives": moves || losesDisk }),
    ...concernsIf(false, {
      "it changes what the instance executes, or how": !moves && !losesDisk && !isSame(rest(before), rest(after)),
    }),
    ...(rewired ? networkConcerns(after) : []),
    ...backupConcerns(before, after, host),
  ];
}

/** The spec without what the hub may change at that level. Backups are judged apart. */
function essence(spec: InstanceSpec, access: Access): unknown {
  const always = { ...spec, label: "", state: "", backups: [] };
  if (access !== "full") return always;
  const { launch } = spec;
  const guest = isGuest(launch) && { launch: { ...launch, network: "", ports: [], limits: launch.limits.diskMb } };
  return { ...always, restart: {}, sleepAfterSec: 0, ...guest };
}

export function backupConcerns(before: InstanceSpec, after: InstanceSpec, host: Surroundings): Concern[] {
  const old = new Map(host.seriesOf(before, "before").map((series) => [keyOf(series), series]));
  const now = new Map(host.seriesOf(after, "after").map((series) => [keyOf(series), series]));
  const pairs = [...now].map(([key, series]) => ({ series, was: old.get(key) }));
  const shortens = pairs.some(({ series, was }) =>
    was ? isShorter(series.keep, was.keep) : !keepsAll(series.keep) && host.hasBackups(before.id, series),
  );
  // A new series may be the newest, and so the one that a restore takes.
  const hidesMore = ({ exclude }: Series): boolean =>
    exclude.length > 0 && !before.backups.some((policy) => isSame(policy.exclude, exclude));
  // More frequent backups push the old ones out, exclusions hollow the new ones, and hooks are commands.
  const alters = pairs.some(({ series, was }) =>
    was
      ? !isSame({ ...series, keep: {} }, { ...was, keep: {} })
      : series.cold || hidesMore(series) || !isSame(series.hooks, series.set ? undefined : before.saving),
  );
  return [
    ...concernsIf(true, { "it shortens retention": shortens }),
    ...concernsIf(false, {
      "it changes how the instance is backed up": alters || [...old.keys()].some((key) => !now.has(key)),
    }),
    ...scheduleConcerns(pairs.flatMap(({ series, was }) => (was ? [] : series))),
  ];
}

export function storageConcerns(before: TargetSpec | undefined, after: TargetSpec, trustsServers: boolean): Concern[] {
  if (!before) {
    return concernsIf(false, {
      "it names a host path or disk": after.path || after.type === "usb",
      "it would sign in with the host's own SSH key": after.type === "sftp" && !after.credentials.privateKey,
      // Its server decides what the links on it lead to, and even a slow one may hold a bulk volume.
      "it is mounted on the host": after.type === "nfs" || after.type === "cifs",
      "its server could forge backups of guests": trustsServers && after.type === "pbs",
    });
  }
  const place = ({ type, path, durableId }: TargetSpec): unknown => [type, path, durableId];
  const rest = (spec: TargetSpec): unknown => ({ ...spec, label: "", iops: 0, policy: { ...spec.policy, keep: {} } });
  const grave = concernsIf(true, {
    "it detaches storage": before.state === "attached" && after.state !== "attached",
    "it points the target somewhere else": !isSame(place(before), place(after)),
    "it shortens retention": isShorter(after.policy.keep, before.policy.keep),
  });
  return grave.length > 0
    ? grave
    : concernsIf(false, { "it changes a storage target": !isSame(rest(before), rest(after)) });
}
