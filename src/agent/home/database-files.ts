// The files of a home's database: telling whether they are sound, setting them aside, and putting others in their place.
import {
  chmodSync,
  chownSync,
  closeSync,
  copyFileSync,
  existsSync,
  mkdtempSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { basename, join } from "node:path";
import { pathToFileURL } from "node:url";
import Database from "libsql";
import { migrations } from "../../core/migrations.js";
import { tryLock } from "../../linux/descriptors.js";
import { syncPath } from "../../linux/durable.js";
import { makeFoldersSync } from "../../linux/folders.js";
import { explainWriteFailure } from "../../linux/write-failure.js";
import { errnoOf, HostlerError, messageOf } from "../../wire/errors.js";

export const DATABASE = "state.db";
export const COPY = "state-copy.db";
/** SQLite applies these to whichever database has the name, so they must go when that file does. */
export const SIDE_FILES = [`${DATABASE}-wal`, `${DATABASE}-shm`];

const DAMAGE = /^SQLITE_(CORRUPT|NOTADB|IOERR_(READ|SHORT_READ))/;
const FIRST_TABLES = ["workloads", "templates", "images", "tokens", "journal"];
/** Each fails a constraint whose name is the finding. A query would keep the file open: libsql cannot end a statement. */
const CHECKS = [
  ["its pages do not fit together", "SELECT integrity_check = 'ok' FROM pragma_integrity_check"],
  ["it is empty", "SELECT user_version > 0 FROM pragma_user_version"],
  ["it is not Hostler's", "SELECT count(*) FROM sqlite_schema WHERE name = 'workloads'"],
  ...FIRST_TABLES.map((table) => ["a record in it is garbled", `SELECT json_valid(document) FROM ${table}`]),
];

/** What is wrong with a database, if anything. It is only read. With `alone`, its write-ahead log is left out. */
export function faultOf(path: string, alone = false): string | undefined {
  const size = statSync(path, { throwIfNoEntry: false })?.size;
  // SQLite would delete the log of an empty file.
  if (!size) return size === undefined ? "it is missing" : "it is empty";
  let database: Database.Database | undefined;
  try {
    database = new Database(`${pathToFileURL(path).href}?mode=ro${alone ? "&immutable=1" : ""}`);
    database.exec("PRAGMA temp_store = MEMORY");
    for (const [index, [finding, query]] of CHECKS.entries()) {
      const table = `CREATE TEMP TABLE check${index} (passed CONSTRAINT "${finding}" CHECK (passed))`;
      database.exec(`${table}; INSERT INTO check${index} ${query}`);
    }
    return undefined;
  } catch (error) {
    if (errnoOf(error) === "SQLITE_CONSTRAINT_CHECK") return messageOf(error).replace(/^.*?: /, "");
    // Any other failure is not the file's, and shows when that is opened for writing.
    return DAMAGE.test(errnoOf(error) ?? "") ? messageOf(error) : undefined;
  } finally {
    database?.close();
  }
}

/** Moves those of `names` that exist into a new folder of `set-aside/`, and returns that folder. */
export function setAside(home: string, names: string[]): string | undefined {
  const present = names.map((name) => join(home, name)).filter((path) => existsSync(path));
  if (present.length === 0) return undefined;
  const parent = join(home, "set-aside");
  makeFoldersSync(parent, 0o700);
  const folder = mkdtempSync(join(parent, `${new Date().toISOString().replace(/:|\.\d+/g, "")}-`));
  for (const made of [parent, folder]) giveToOwner(home, made);
  for (const path of present) renameSync(path, join(folder, basename(path)));
  return folder;
}

/** Puts `source` in the database's place. Returns where the files that were there are kept. */
export function restoreDatabase(home: string, source = join(home, COPY)): Promise<string | undefined> {
  const isOwnCopy = source === join(home, COPY);
  return replace(home, isOwnCopy ? [] : [COPY], (draft) => {
    if (!statSync(source, { throwIfNoEntry: false })?.isFile()) {
      const advice = 'name a copy that you have, or run "hostler state reset"';
      throw new HostlerError("not_found", `there is no file ${source}; ${advice}`);
    }
    // A database that was copied or moved away after a crash has its latest changes in its log.
    for (const suffix of ["", "-wal"]) {
      if (!existsSync(source + suffix)) continue;
      copyFileSync(source + suffix, draft + suffix);
      chmodSync(draft + suffix, 0o600);
    }
    const fault = faultOf(draft);
    if (fault) throw new HostlerError("invalid_request", `cannot restore ${source} (${fault}); name another copy`);
    execute(draft, "PRAGMA wal_checkpoint(TRUNCATE)");
  });
}

/** Puts an empty database in place. Returns where the files that were there are kept. */
export function resetDatabase(home: string): Promise<string | undefined> {
  return replace(home, [COPY], (draft) => {
    writeFileSync(draft, "", { mode: 0o600 });
    execute(draft, `BEGIN; ${migrations.join(";")}; PRAGMA user_version = ${migrations.length}; COMMIT`);
  });
}

/** Runs `work` with the home's lock, which keeps agents away. */
export async function withoutAgent<T>(home: string, work: () => Promise<T>): Promise<T> {
  if (!existsSync(join(home, "machines")))
    throw new HostlerError("not_found", `no agent has ever run in ${home}; check HOSTLER_HOME`);
  const path = join(home, "agent.lock");
  let lock: number | undefined;
  try {
    lock = tryLock(path);
    if (lock !== undefined) {
      giveToOwner(home, path);
      return await work();
    }
    const holder = `an agent (pid ${readFileSync(path, "latin1").trim()}) is running for ${home}`;
    throw new HostlerError("conflict", `${holder}; first run "hostler shutdown", which leaves every workload running`);
  } catch (error) {
    throw explainWriteFailure(home, error);
  } finally {
    if (lock !== undefined) closeSync(lock);
  }
}

/** Root may repair the home of a service that runs as another user. */
export function giveToOwner(home: string, path: string): void {
  const { uid, gid } = statSync(join(home, "machines"));
  if (process.getuid?.() === 0) chownSync(path, uid, gid);
}

/** Nothing is moved until `fill` has made a sound database. */
function replace(home: string, alsoAside: string[], fill: (draft: string) => void): Promise<string | undefined> {
  return withoutAgent(home, async () => {
    const draft = join(home, `${DATABASE}.new`);
    const removeDraft = (): void => {
      for (const suffix of ["", "-wal", "-shm", "-journal"]) rmSync(draft + suffix, { force: true });
    };
    removeDraft();
    try {
      fill(draft);
      giveToOwner(home, draft);
      await syncPath(draft);
      const folder = setAside(home, [DATABASE, ...SIDE_FILES, ...alsoAside]);
      renameSync(draft, join(home, DATABASE));
      await syncPath(home);
      return folder;
    } finally {
      removeDraft();
    }
  });
}

function execute(path: string, statements: string): void {
  const database = new Database(path);
  try {
    database.exec(statements);
  } finally {
    database.close();
  }
}
