// The policy for desired state: why a step from the hub needs a signature, and why one from the owner needs confirming.

import type { TargetSpec } from "../../storage/targets/target.js";
import { FIRST_OPEN_PORT } from "../../wire/network.js";
import { isShorter, keepsAll } from "../data/retention.js";
import { isFrequent } from "../data/schedule.js";
import { keyOf, type Series } from "../data/series.js";
import type { Concern, Step } from "../desired/step.js";
import type { Source } from "../instances/instance.js";
import { type GuestLaunch, type InstanceSpec, isDelegated, isGuest, isSame, type Launch } from "../instances/spec.js";
import type { Core } from "../parts.js";
import { isImageUpdate } from "./image-update.js";
import { type Privilege, privilegesOf, type Resolved, resolveImage } from "./privileges.js";

/** What the policy needs to know of the host. */
export interface Surroundings {
  core: Core;
  /** Whether a volume of that name exists, here or on a target, or is any other instance's. */
  isTaken(volume: string, by: string): boolean;
  /** Before and after the change. */
  seriesOf(spec: InstanceSpec, when: "before" | "after"): Series[];
  hasBackups(instance: string, series: Series): boolean;
}

function concernsIf(losesData: boolean, reasons: Record<string, unknown>): Concern[] {
  return Object.entries(reasons).flatMap(([reason, holds]) => (holds ? { reason, losesData } : []));
}

/**
 * When the hub may set a key without a signature: from that level of access up, or only when it creates the instance.
 * What a value needs of the host is judged apart, by its privileges.
 */
type Unsigned = "operate" | "full" | "at creation";

const INSTANCE_KEYS: Record<keyof InstanceSpec, Unsigned> = {
  label: "operate",
  state: "operate",
  // Judged by backupConcerns.
  backups: "operate",
  restart: "full",
  sleepAfterSec: "full",
  id: "at creation",
  game: "at creation",
  root: "at creation",
  launch: "at creation",
  stop: "at creation",
  ready: "at creation",
  rcon: "at creation",
  queryPort: "at creation",
  steam: "at creation",
  schedule: "at creation",
  holdings: "at creation",
  saving: "at creation",
  health: "at creation",
  golden: "at creation",
  guestApi: "at creation",
  bootstrap: "at creation",
};

const GUEST_KEYS: Record<keyof (GuestLaunch & Launch), Unsigned> = {
  network: "full",
  ports: "full",
  // Except for the disk's size.
  limits: "full",
  driver: "at creation",
  image: "at creation",
  executable: "at creation",
  args: "at creation",
  workdir: "at creation",
  terminal: "at creation",
  mounts: "at creation",
  user: "at creation",
  env: "at creation",
  bootstrap: "at creation",
  sealed: "at creation",
};

const REASONS: Record<Privilege["action"], string> = {
  "mount-host-path": "it names a host path",
  "read-host-secret": "it names a host path",
  "use-resource": "it attaches a volume that is not its own",
  "use-host-image": "its image holds the host's or an instance's data",
  "use-old-disk": "its image holds the host's or an instance's data",
  "allow-private-range": "it allows a private range",
  "publish-low-port": `it publishes a port below ${FIRST_OPEN_PORT}`,
};

function privilegeConcerns(id: string, resolved: Resolved, host: Surroundings): Concern[] {
  const needed = privilegesOf(host.core, resolved).filter(
    ({ target }) => target?.kind !== "volume" || host.isTaken(target.id, id),
  );
  return concernsIf(false, Object.fromEntries(needed.map(({ action }) => [REASONS[action], true])));
}

/** The owner is asked only about what loses data, so any other concern is dropped from the step. */
export function isHeld(step: Step, source: Source, consented: boolean): boolean {
  if (source !== "hub") step.concerns = step.concerns.filter(({ losesData }) => losesData);
  return step.concerns.length > 0 && (source === "hub" || !consented);
}

/** A schedule would be a way round the hub's ration of backups, and could fill a target that others need. */
function scheduleConcerns(added: Series[]): Concern[] {
  const now = Date.now();
  return concernsIf(false, {
    "it backs up or tests more often than hourly": added.some((series) => isFrequent(series, now)),
  });
}

export function concernsOfNew(spec: InstanceSpec, host: Surroundings): Concern[] {
  const { launch, holdings, root, id } = spec;
  const guest = isGuest(launch) ? launch : undefined;
  const resolved = {
    ...(guest && resolveImage(host.core, guest.image)),
    mounts: [...(root ? [{ source: root }] : []), ...holdings, ...(guest?.mounts ?? [])],
    network: guest?.network,
    ports: guest?.ports ?? [],
  };
  return [
    ...concernsIf(false, {
      "it runs on the host itself": launch && !isGuest(launch) && !isDelegated(launch),
      "it names a guest or an archive of the host": isDelegated(launch) && (launch.vmid || launch.image),
    }),
    ...privilegeConcerns(id, resolved, host),
    ...concernsIf(false, { "it starts from another instance's backup": spec.golden }),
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
  const rest = (spec: InstanceSpec): unknown => essence(spec, host.core.authority.remoteAccess === "full");
  const retagged = isGuest(old) && isGuest(now) && isImageUpdate(host.core, old.image, now.image);
  const judged = retagged ? { ...after, launch: { ...now, image: old.image } } : after;
  const rewired = isGuest(old) && isGuest(now) && !isSame([old.network, old.ports], [now.network, now.ports]);
  return [
    ...concernsIf(true, { "it changes where its data lives": moves || losesDisk }),
    ...concernsIf(false, {
      "it changes what the instance executes, or how": !moves && !losesDisk && !isSame(rest(before), rest(judged)),
    }),
    ...(rewired ? privilegeConcerns(after.id, { network: now.network, ports: now.ports }, host) : []),
    ...backupConcerns(before, after, host),
  ];
}

/** The spec without what the hub may change unsigned. */
function essence(spec: InstanceSpec, isFull: boolean): unknown {
  const fixed = (values: object, keys: Record<string, Unsigned>): unknown =>
    Object.entries(values).filter(
      ([key, value]) => value !== undefined && keys[key] !== "operate" && !(isFull && keys[key] === "full"),
    );
  const { launch } = spec;
  return fixed(
    isGuest(launch) ? { ...spec, launch: [fixed(launch, GUEST_KEYS), launch.limits.diskMb] } : spec,
    INSTANCE_KEYS,
  );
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
