// Opens a home's database only if it is sound, and brings one that is older than the home up to date.
import { existsSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import type { JournalEntry } from "../../core/changes.js";
import { assetsOf, type StoredImage } from "../../core/image.js";
import { deletesIfStale, Mirror, type MirroredRow } from "../../core/mirror.js";
import { Store, type TableName } from "../../core/store.js";
import type { Template } from "../../core/template.js";
import type { WorkloadRecord } from "../../core/workload.js";
import { HostlerError, unless } from "../../wire/errors.js";
import { COPY, DATABASE, faultOf, SIDE_FILES, setAside } from "./database-files.js";

const NOUNS: Partial<Record<TableName, string>> = {
  workloads: "workload",
  instances: "instance",
  templates: "snapshot",
  images: "image",
  storage: "storage target",
  tokens: "token",
  jobs: "job",
};

export function openDatabase(home: string, notify: (notice: string) => void): Store {
  requireSound(home, notify);
  const store = new Store(join(home, DATABASE));
  try {
    const changed = new Mirror(join(home, "records"), store).open((row) => hasData(home, row));
    if (changed.length === 0) return store;
    dropOvertakenEntries(store, changed);
    store.sync();
    const counts = Object.entries(NOUNS).flatMap(([name, noun]) =>
      counted(changed.filter(({ table }) => table === name).length, noun),
    );
    const what = counts.length > 0 ? ` (${counts.join(", ")})` : "";
    notify(`${DATABASE} was behind the home, and was brought up to date from records/${what}`);
    return store;
  } catch (error) {
    store.close();
    throw error;
  }
}

function requireSound(home: string, notify: (notice: string) => void): void {
  const path = join(home, DATABASE);
  const fault = faultOf(path);
  // An agent makes this folder once it has a database. The ones above it may be the owner's mount points.
  const isNewHome = !existsSync(join(home, "machines/container/.runtime"));
  if (!fault || (isNewHome && /^it is (missing|empty)$/.test(fault))) return;
  if (!faultOf(path, true)) {
    const folder = setAside(home, SIDE_FILES);
    notify(`${DATABASE}-wal did not fit ${DATABASE}, as when that is replaced after a crash, and is kept in ${folder}`);
    return;
  }
  const machines = ["container", "vm"]
    .flatMap((driver) => unless(["ENOENT"], () => readdirSync(join(home, "machines", driver))) ?? [])
    .filter((name) => !name.startsWith("."));
  const copy = join(home, COPY);
  const restore = faultOf(copy)
    ? 'Put it back, or run "hostler state restore FILE" with a copy that you have'
    : `Run "hostler state restore" to use the copy of ${statSync(copy).mtime.toISOString()}`;
  const held = counted(machines.length, "machine").map((text) => `, and the home holds ${text}`);
  throw new HostlerError(
    "internal_error",
    `cannot use ${path} (${fault}). Nothing has been stopped or deleted${held.join("")}. ` +
      `${restore}, or "hostler state reset" to go on with a new database`,
  );
}

function counted(count: number, noun: string): string[] {
  return count === 0 ? [] : [`${count} ${noun}${count === 1 ? "" : "s"}`];
}

function hasData(home: string, { table, document }: MirroredRow): boolean {
  const allExist = (assets: string[]): boolean => assets.every((id) => existsSync(join(home, "assets", id)));
  if (table === "templates") return allExist(assetsOf((document as Template).origin));
  if (table === "images") return allExist((document as StoredImage).image.layers);
  if (table !== "workloads") return false;
  const { spec, machine } = document as WorkloadRecord;
  return existsSync(join(home, "machines", spec.driver, machine));
}

/** A stop that an older database has in its journal must not be finished for a workload that has moved on since. */
function dropOvertakenEntries(store: Store, changed: MirroredRow[]): void {
  const journal = store.table<JournalEntry>("journal");
  const ids = new Set(changed.filter(({ table }) => table === "workloads").map(({ key }) => key));
  for (const entry of journal.all())
    if (ids.has(entry.subject) && !deletesIfStale(entry) && entry.step === "stopping") journal.delete(entry.key);
}
