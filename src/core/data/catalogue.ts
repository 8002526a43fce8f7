// Finding backups, across every target that answers.
import { excerpt, HostlerError, messageOf } from "../../wire/errors.js";
import { type Backup, oldestFirst, SNAPSHOTS } from "./backup.js";
import type { Data } from "./data.js";
import { TIERS, type Tier, tierOf } from "./series.js";

export interface Listing {
  /** The newest first, and of those from one moment the fastest. */
  backups: Backup[];
  /** A sentence for each target that could not be read. */
  problems: string[];
}

export function tierOn({ targets }: Data, storage: string): Tier {
  return tierOf(targets.find(storage)?.spec);
}

export async function listOn(data: Data, storage: string, signal: AbortSignal): Promise<Backup[]> {
  const backups = (await Promise.all(data.custodians.map((custodian) => custodian.list(storage, signal)))).flat();
  // They may be a lost host's, whose clock was ahead of ours.
  data.ledgers.notice(backups);
  return backups;
}

export async function listBackups(data: Data, signal: AbortSignal): Promise<Listing> {
  const wanted = data.targets.all().filter(({ spec }) => spec.state === "attached");
  const problems: string[] = [];
  const lists = await Promise.all(
    [SNAPSHOTS, ...wanted.map(({ spec }) => spec.id)].map((storage) =>
      listOn(data, storage, signal).catch((error: unknown) => {
        signal.throwIfAborted();
        problems.push(`the backups on "${storage}" cannot be read: ${messageOf(error)}`);
        return [];
      }),
    ),
  );
  const speed = ({ foundOn }: Backup): number =>
    2 * TIERS.indexOf(tierOn(data, foundOn)) + Number(data.targets.find(foundOn)?.spec.class === "slow");
  return { backups: lists.flat().sort((a, b) => oldestFirst(b, a) || speed(a) - speed(b)), problems };
}

/**
 * What to try for a restore, in order. `from` is a backup's id or its start, a snapshot's name, a target or a tier.
 * Without it, each target offers its newest.
 */
export function choose(
  data: Data,
  { backups, problems }: Listing,
  instance: string,
  from: string,
): [Backup, ...Backup[]] {
  const own = backups.filter((backup) => backup.instance === instance);
  const newestOfEach = (list: Backup[]): Backup[] =>
    list
      .filter(({ set }) => !set)
      .filter(({ foundOn }, index, all) => all.findIndex((each) => each.foundOn === foundOn) === index);
  // A guest names its own snapshots, and must not pass one off as a target's backup.
  const isPlace = ["", "latest", ...TIERS].includes(from) || data.targets.find(from) !== undefined;
  const named = isPlace ? [] : own;
  const byId = named.filter(({ id }) => id === from || (from.length >= 4 && id.startsWith(from)));
  if (new Set(byId.map(({ id }) => id)).size > 1)
    throw new HostlerError("invalid_request", `several backups start with "${from}"; type more of it`);
  const ways = [
    byId,
    named.filter(({ name }) => name === from).slice(0, 1),
    newestOfEach(own.filter(({ foundOn }) => foundOn === from)),
    newestOfEach(
      own.filter(
        ({ foundOn, onlyIfAsked }) => tierOn(data, foundOn) === from || (!onlyIfAsked && ["", "latest"].includes(from)),
      ),
    ),
  ];
  const [first, ...rest] = ways.find(({ length }) => length > 0) ?? [];
  if (first) return [first, ...rest];
  const what = `"${instance.slice(0, 80)}" has no backup${from && ` ${excerpt(from)}`}`;
  throw new HostlerError("not_found", [what, ...problems, 'see "hostler backup ls"'].join("; "));
}
