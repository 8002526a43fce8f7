// A stand-in for one Proxmox VE node and a backup server, over HTTPS on loopback. It is written from Proxmox's
// documented behaviour and source, and has not been compared with a real host.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { GRANTS } from "../../../src/host/proxmox-access.js";
import { type Acl, Token } from "./access.js";
import { backupRoutes, makeBackup } from "./backups.js";
import { makeCertificates } from "./certificates.js";
import { configRoutes } from "./config.js";
import { type Routes, startFront } from "./front.js";
import { guestRoutes } from "./guests.js";
import { type Backup, Host } from "./host.js";
import { pbsRoutes } from "./pbs.js";
import { restoreRoutes } from "./restore.js";
import { loadSchema, type Schema } from "./schema.js";
import { snapshotRoutes } from "./snapshots.js";
import { storageRoutes } from "./storage.js";
import { Tasks } from "./tasks.js";
import { die } from "./wire.js";

export interface StandInOptions {
  node?: string;
  /** The token's rights. By default exactly those that Hostler asks for, so every test shows that they are enough. */
  acls?: Acl[];
  /** How long a task takes. */
  taskMs?: number;
  /** Answers as a host from before 2025, and gives numbers as strings. */
  old?: boolean;
  unauthorizedMs?: number;
  /** Stands in for the published one, where that is not at hand. */
  schema?: Schema;
}

const published = loadSchema();

/** It has no guests, and the storages `local` (a directory), `local-lvm` and `local-zfs`. Closing it throws if a request broke the schema. */
export async function startStandIn(options: StandInOptions = {}) {
  const { node = "pve", taskMs = 2, acls = [...GRANTS] } = options;
  const schema = published ?? options.schema;
  const folder = mkdtempSync(join(tmpdir(), "hostler-pve-"));
  const { fingerprint, caFile, ...tls } = makeCertificates(folder);
  const bugs: string[] = [];
  const host = new Host(node, new Tasks(node, taskMs, bugs));
  host.storages.set("local", { config: { type: "dir", path: "/var/lib/vz", content: "backup,rootdir,vztmpl" } });
  host.storages.set("local-lvm", { config: { type: "lvmthin", content: "rootdir,images" } });
  host.storages.set("local-zfs", { config: { type: "zfspool", content: "rootdir,images" } });
  const token = host.addToken("hostler@pve!agent", acls);
  const unreachable = new Set<string>();

  const routes: Routes = {
    "GET /version": () => ({ version: options.old ? "8.2.2" : "9.1.1", release: options.old ? "8.2" : "9.1" }),
    "GET /nodes": () => [{ node, status: "online", ssl_fingerprint: fingerprint }],
    "GET /access/permissions": ({ path }, caller) =>
      Object.fromEntries(
        (path ? [path] : caller.acls.map((acl) => acl.path)).map((each) => [each, caller.permissions(each)]),
      ),
    ...host.tasks.routes(),
    ...guestRoutes(host),
    ...configRoutes(host),
    ...snapshotRoutes(host),
    ...restoreRoutes(host),
    ...backupRoutes(host),
    ...storageRoutes(host, unreachable),
  };
  for (const [template, handle] of Object.entries(routes)) {
    routes[template] = (params, caller) =>
      (params.node ?? node) === node
        ? handle(params, caller)
        : die(`hostname lookup '${params.node}' failed - failed to get address info`);
  }
  const front = await startFront({
    ...{ product: "pve", tls, routes, schema, old: options.old, unauthorizedMs: options.unauthorizedMs },
    authenticate: (header) => host.tokens.find(({ text }) => header === `PVEAPIToken=${text}`),
  });

  const pbsTasks = new Tasks("pbs", taskMs, bugs, "pbs");
  const pbsToken = new Token("hostler@pbs!agent", [
    { path: "/datastore", privileges: ["Datastore.Verify", "Datastore.Audit"] },
  ]);
  const pbsSecret = `${pbsToken.id}:${pbsToken.secret}`;
  const pbsFront = await startFront({
    ...{ product: "pbs", tls, routes: pbsRoutes(host, pbsTasks) },
    authenticate: (header) => (header === `PBSAPIToken ${pbsSecret}` ? pbsToken : undefined),
  });

  async function close() {
    for (const each of [front, pbsFront]) each.goAway();
    for (const task of [...host.tasks.all, ...pbsTasks.all]) task.aborted.resolve();
    rmSync(folder, { recursive: true, force: true });
    const problems = [...front.violations, ...pbsFront.violations, ...bugs];
    if (problems.length > 0) throw new Error(problems.join("\n"));
  }

  return {
    ...front,
    /** All that a client needs. */
    settings: { url: front.url, token: token.text, fingerprint, node },
    caFile,
    token,
    host,
    tasks: host.tasks,
    /** Servers and paths that a new storage entry cannot activate. */
    unreachable,
    addBackup: (vmid: number, storage = "local", rest: Partial<Backup> = {}) =>
      makeBackup(host, host.guest(vmid), storage, rest),
    pbs: {
      ...pbsFront,
      settings: { url: pbsFront.url, token: pbsSecret, fingerprint },
      token: pbsToken,
      tasks: pbsTasks,
    },
    close,
    [Symbol.asyncDispose]: close,
  };
}
