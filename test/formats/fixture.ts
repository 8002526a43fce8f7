// A fixture is one text file that holds a tree: `==> PATH`, then the content. Databases are SQL, and binary files base64.
import { isUtf8 } from "node:buffer";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import Database from "libsql";

export const FIXTURES = "test/formats/fixtures";
/** Where the tree was when it was recorded. Its records name that place. */
export const SITE = "/srv";

function dump(path) {
  const database = new Database(path);
  const column = (query) => database.prepare(query).raw().all([]).flat();
  database.exec("BEGIN");
  const rowsOf = (table) => {
    const values = column(`SELECT name FROM pragma_table_info('${table}')`).map((name) => `quote("${name}")`);
    return column(
      `SELECT 'INSERT INTO ${table} VALUES (' || ${values.join(" || ', ' || ")} || ')' FROM ${table} ORDER BY rowid`,
    );
  };
  const statements = [
    `PRAGMA user_version = ${column("PRAGMA user_version")}`,
    ...column("SELECT sql FROM sqlite_schema WHERE sql IS NOT NULL"),
    ...column("SELECT name FROM sqlite_schema WHERE type = 'table'").flatMap(rowsOf),
  ];
  database.exec("COMMIT");
  database.close();
  return statements.map((statement) => `${statement};`).join("\n");
}

export function pack(root, paths) {
  const entries = paths.map((path) => {
    if (path.endsWith(".db")) return `==> ${path} sql\n${dump(join(root, path))}\n`;
    const bytes = readFileSync(join(root, path));
    const isText = isUtf8(bytes) && !bytes.includes(0);
    return isText ? `==> ${path}\n${bytes}\n` : `==> ${path} base64\n${bytes.toString("base64")}\n`;
  });
  return entries.join("");
}

/** Returns the paths. */
export function unpack(name, root) {
  const entries = readFileSync(join(FIXTURES, name), "utf8").split(/^==> /m).slice(1);
  return entries.map((entry) => {
    const [, path, form, content] = /^(\S+) ?(\w*)\n(.*)\n$/s.exec(entry);
    mkdirSync(dirname(join(root, path)), { recursive: true });
    if (form === "sql") {
      const database = new Database(join(root, path));
      database.exec(`BEGIN; ${content} COMMIT`);
      database.close();
    } else writeFileSync(join(root, path), content, form || "utf8");
    return path;
  });
}
