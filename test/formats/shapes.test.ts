// Most records are JSON that is read without a schema. Each one in a fixture must still fit the type that it is read as,
// with no field missing and none left over.
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { API, flattenDiagnosticMessage } from "typescript/sync";
import { expect, it, onTestFinished } from "vitest";
import { Store } from "../../src/core/store.js";
import { scratch } from "../support/agent.js";
import { FIXTURES, unpack } from "./fixture.js";

const type = (file, name) => `import("${resolve("src", file)}.js").${name}`;
const readBy = (file, name, member) => `ReturnType<${type(file, name)}["${member}"]["read"]>`;

const TABLES = {
  workloads: type("core/workload", "WorkloadRecord"),
  templates: type("core/template", "Template"),
  images: type("core/image", "StoredImage"),
  tokens: `${type("core/tokens", "TokenInfo")} & { hash: string }`,
  journal: type("core/changes", "JournalEntry"),
  instances: type("core/instances/instance", "InstanceRecord"),
  storage: type("storage/targets/entry", "TargetRecord"),
  jobs: type("core/jobs/jobs", "JobRecord"),
  backups: type("core/data/ledger", "Ledger"),
};

/** By the end of the path. */
const RECORDS = {
  "machines/container/\\w+/machine": type("drivers/container/container", "ContainerRecord"),
  "machines/vm/\\w+/machine": type("drivers/vm/vm", "VmRecord"),
  "keepers/\\w+/machine": type("drivers/process/keeper", "KeeperRecord"),
  "stacks/\\w+": type("drivers/compose/record", "RunRecord"),
  "doorways/.+": type("network/doorway/doorman-process", "DoormanRecord"),
  "/home": type("agent/home/identity", "HomeIdentity"),
  "/asset": type("storage/assets", "AssetLinks"),
  "/vm": type("drivers/vm/saved", "SavedVm"),
  "/volume": type("storage/volumes", "Volume"),
  "/router": type("network/protocol", "RouterRecord"),
  "/update": type("update/slots", "Journal"),
  "/tls-.+": type("doors/guest/certificate", "Credentials"),
  "/escrow": `Omit<${type("backup/keys/escrow", "Escrow")}, "format">`,
  "/keys": `{ keys: ${type("backup/keys/keyring", "Key")}[] }`,
  ...Object.fromEntries(
    ["consent", "grant", "warden"].map((name) => [
      `/${name}`,
      readBy("linux/break-glass-records", "BreakGlassRecords", name),
    ]),
  ),
};
/** These have no type of their own, and opening.test.ts has the agent use them. */
const PLAIN = /(known|runtime|previews|port|nats|unfinished)\.json$/;

/** JSON leaves out what is undefined. */
const STORED = `type Stored<T> = T extends readonly (infer Item)[] ? Stored<Item>[] : T extends object ? Fields<T> : T;
  type Fields<T> = { [K in keyof T as undefined extends T[K] ? never : K]: Stored<T[K]> }
    & { [K in keyof T as undefined extends T[K] ? K : never]?: Stored<T[K]> };`;

function claimsOf(fixture) {
  const root = scratch();
  const files = unpack(fixture, root).filter((path) => path.endsWith(".json") && !PLAIN.test(path));
  const records = files.map((path) => {
    const [, wanted = "never"] = Object.entries(RECORDS).find(([end]) => new RegExp(`${end}\\.json$`).test(path)) ?? [];
    const { format: _, ...record } = JSON.parse(readFileSync(join(root, path), "utf8"));
    return { where: `${fixture}, ${path}`, record, wanted };
  });
  const store = new Store(join(root, "home/state.db"));
  onTestFinished(() => store.close());
  const rows = Object.entries(TABLES).flatMap(([table, wanted]) =>
    store
      .table(table)
      .all()
      .map((record) => ({ where: `${fixture}, ${table}`, record, wanted })),
  );
  return [...records, ...rows];
}

it("reads every record of every fixture as the type that it has today", () => {
  const claims = readdirSync(FIXTURES).flatMap(claimsOf);
  const [file, api] = [join(scratch(), "claims.mts"), new API({ cwd: process.cwd() })];
  onTestFinished(() => api.close());
  const lines = claims.map(({ record, wanted }) => `(${JSON.stringify(record)}) satisfies Stored<${wanted}>;`);
  writeFileSync(file, [...lines, STORED].join("\n"));
  const { options } = api.parseConfigFile(resolve("tsconfig.json"));
  const program = api.createProgram([file], { ...options, typeRoots: [resolve("node_modules/@types")] });
  const problems = program.getSemanticDiagnostics(file);
  expect(
    problems.map((each) => `${claims[each.startPosition.line].where}: ${flattenDiagnosticMessage(each, "\n")}`),
  ).toEqual([]);

  const unused = Object.values({ ...TABLES, ...RECORDS }).filter(
    (each) => !claims.some(({ wanted }) => wanted === each),
  );
  expect(unused).toEqual([]);
});
