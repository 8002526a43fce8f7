import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Mirror } from "../../src/core/mirror.js";
import { Store } from "../../src/core/store.js";

test("a revoked token stays revoked when a database from before records/ is put back", () => {
  const home = mkdtempSync(join(tmpdir(), "hostler-mirror-"));
  onTestFinished(() => rmSync(home, { recursive: true, force: true }));
  const open = (name: string): Store => {
    const store = new Store(join(home, name));
    for (const hash of ["revoked", "valid"]) store.table("tokens").put(hash, { hash });
    new Mirror(join(home, "records"), store).open(() => false);
    return store;
  };
  const current = open("current.db");
  current.table("tokens").delete("revoked");
  current.close();

  const older = open("older.db");
  const tokens = older.table("tokens").all();
  older.close();
  expect(tokens).toEqual([{ hash: "valid" }]);
});
