// A request for each RPC, and more where its fields decide who may make it.
import { Agent as PlainAgent } from "node:http";
import { Agent as TlsAgent } from "node:https";
import { fileURLToPath } from "node:url";
import { onTestFinished } from "vitest";
import { clientOf } from "../../src/sdk/transport.js";
import { HUB_SERVICES } from "../../src/wire/methods.js";

const HOST_FILE = fileURLToPath(import.meta.url);
const HOST_FOLDER = fileURLToPath(new URL(".", import.meta.url));

/** Workloads are tried in this order. `own` is a sandbox that the caller's own door and team made. */
export const WORKLOADS = ["own", "owners", "guest", "server", "absent"];
const INSTANCES = ["guest", "server", "absent"];

/** Those who would be let through to a registry. */
const PULLERS = ["owner", "tcp/full", "tcp/operate", "hub/full", "hub/operate", "hub/member", "hub/team"];

const command = { cmd: "true" };
const selector = { case: "tag", value: "none" };
const text = (table) => `[[instance]]\nid = "new"\n${table}`;

const onHost = (request = {}, more = {}) => ({ targets: [""], request: () => request, ...more });
const on =
  (targets, naming) =>
  (fields = {}, more = {}) => ({ targets, request: (id) => ({ ...naming(id), ...fields }), ...more });
const wrenn = on(WORKLOADS, (sandboxId) => ({ sandboxId }));
const sandbox = on(WORKLOADS, (id) => ({ sandbox: id }));
const process = on(WORKLOADS, (id) => ({ process: { sandbox: id, selector } }));
const instance = on(INSTANCES, (id) => ({ instance: id }));
const host = on([""], () => ({ host: "one" }));

/** What a call that succeeds leaves to be put right. */
const alters = { alters: true };
/** For callers whose success would end the agent or take long. */
const except = (...skip) => ({ skip });
const create = (fields) => onHost({ id: "made", network: "none", ...fields }, alters);
const apply = (table) => onHost({ text: text(table), dryRun: true });

export const CALLS = {
  "hostagent.createSandbox": onHost({ sandboxId: "made", template: "none" }),
  "hostagent.destroySandbox": wrenn({}, alters),
  "hostagent.pauseSandbox": wrenn({}, alters),
  "hostagent.resumeSandbox": wrenn(),
  "hostagent.resumeSandbox user": wrenn({ defaultUser: "0" }),
  "hostagent.pingSandbox": wrenn(),
  "hostagent.listSandboxes": onHost(),
  "hostagent.terminate": onHost({}, except("owner", "tcp/full")),
  "hostagent.createSnapshot": wrenn({ name: "made" }, alters),
  "hostagent.flattenRootfs": wrenn({ name: "made" }, alters),
  "hostagent.deleteSnapshot": onHost({ name: "none" }),
  "hostagent.getSandboxMetrics": wrenn({ range: "10m" }),
  "hostagent.flushSandboxMetrics": wrenn(),
  "hostagent.exec": wrenn(command),
  "hostagent.execStream": wrenn(command),
  "hostagent.startBackground": wrenn(command),
  "hostagent.listProcesses": wrenn(),
  "hostagent.killProcess": wrenn({ selector }),
  "hostagent.connectProcess": wrenn({ selector }),
  "hostagent.ptyAttach": wrenn({ tag: "none" }),
  "hostagent.ptySendInput": wrenn({ tag: "none" }),
  "hostagent.ptyResize": wrenn({ tag: "none", rows: 1, cols: 1 }),
  "hostagent.ptyKill": wrenn({ tag: "none" }),
  "hostagent.writeFile": wrenn({ path: "/file" }),
  "hostagent.writeFileStream": on(WORKLOADS, (sandboxId) => ({
    content: { case: "meta", value: { sandboxId, path: "/file" } },
  }))(),
  "hostagent.readFile": wrenn({ path: "/file" }),
  "hostagent.readFileStream": wrenn({ path: "/file" }),
  "hostagent.listDir": wrenn({ path: "/tmp" }),
  "hostagent.makeDir": wrenn({ path: "/tmp" }),
  "hostagent.removePath": wrenn({ path: "/none" }),

  "sandboxes.create": create(),
  "sandboxes.create host path": create({ mounts: [{ source: HOST_FOLDER, target: "/mnt", readOnly: true }] }),
  "sandboxes.create host image": create({ image: "host" }),
  "sandboxes.create host's file": create({ secrets: { key: { source: { case: "file", value: HOST_FILE } } } }),
  "sandboxes.create private range": onHost({ network: "allow=10.0.0.0/8", template: "none" }),
  "sandboxes.create low port": onHost({ publish: ["80:80"], template: "none" }),
  "sandboxes.create held volume": create({ mounts: [{ source: "held", target: "/mnt" }] }),
  "sandboxes.create owner's volume": create({ mounts: [{ source: "owners", target: "/mnt" }] }),
  "sandboxes.createWithProgress": create(),
  "sandboxes.abandon": onHost({ requestId: "none" }),
  "sandboxes.get": sandbox(),
  "sandboxes.list": onHost(),
  "sandboxes.destroy": sandbox({}, alters),
  "sandboxes.pause": sandbox({}, alters),
  "sandboxes.pause disk only": sandbox({ diskOnly: true }, alters),
  "sandboxes.resume": sandbox(),
  "sandboxes.resume lifetime": sandbox({ lifetime: { seconds: 0 } }),
  "sandboxes.snapshot": sandbox({ name: "owners" }),
  "sandboxes.snapshot over owner's": on(["own"], (id) => ({ sandbox: id }))({ name: "owners", replace: true }, alters),
  "sandboxes.rollback": sandbox({ template: "none" }),
  "sandboxes.fork": sandbox({ count: 1 }, alters),
  "sandboxes.update": sandbox({ labels: {} }),
  "sandboxes.update network": sandbox({ network: "none" }),
  "sandboxes.update host's file": sandbox({ secrets: { "/": { source: { case: "file", value: HOST_FILE } } } }),
  "sandboxes.createPreview": sandbox({ port: 81 }),
  "sandboxes.revokePreview": sandbox({ port: 81 }),
  "sandboxes.getMetrics": sandbox({ range: "10m" }),
  "sandboxes.listTemplates": onHost(),
  "sandboxes.deleteTemplate": onHost({ name: "none" }),
  "sandboxes.deleteTemplate owner's": onHost({ name: "owners" }, alters),

  "processes.exec": sandbox({ command }),
  "processes.spawn": sandbox({ command }),
  "processes.start": sandbox({ command }),
  "processes.attach": process(),
  "processes.attach replay only": process({ replayOnly: true }),
  "processes.writeStdin": process(),
  "processes.resize": process({ size: { rows: 1, cols: 1 } }),
  "processes.signal": process({ signal: "SIGTERM" }),
  "processes.listProcesses": sandbox(),
  "processes.listProcesses with env": sandbox({ withEnv: true }),

  "files.write": sandbox({ path: "/file" }),
  "files.read": sandbox({ path: "/file" }),
  "files.stat": sandbox({ path: "/file" }),
  "files.listDirectory": sandbox({ path: "/", depth: 1 }),
  "files.makeDirectory": sandbox({ path: "/tmp" }),
  "files.remove": sandbox({ path: "/none" }),
  "files.rename": sandbox({ from: "/file", to: "/file" }),
  "files.symlink": sandbox({ path: "/file", target: "file" }),
  "files.setAttributes": sandbox({ path: "/file", mode: 0o644 }),
  "files.watch": sandbox({ path: "/tmp" }, { endless: true }),

  "storage.pullImage": onHost({ name: "none" }, except(...PULLERS)),
  "storage.importImage": onHost({ path: "/none", name: "made" }),
  "storage.buildImage": onHost({ name: "made", from: "minimal", memoryMb: 1 }),
  "storage.listImages": onHost(),
  "storage.removeImage": onHost({ name: "none" }),
  "storage.createVolume": onHost({ name: "held" }),
  "storage.listVolumes": onHost(),
  "storage.removeVolume": onHost({ name: "held" }),
  "storage.removeVolume owner's": onHost({ name: "owners" }, alters),

  "instances.listInstances": onHost(),
  "instances.getInstance": instance(),
  "instances.startInstance": instance(),
  "instances.stopInstance": instance({ force: true }, alters),
  "instances.restartInstance": instance(),
  "instances.readConsole": instance({ history: 1 }),
  "instances.writeConsole": instance({ command: "hello" }),
  "instances.rcon": instance({ command: "hello" }),
  "instances.steamUpdate": instance(),
  "instances.installOxide": instance(),
  "instances.manageFiles read": instance({ json: '{"op":"list"}' }),
  "instances.manageFiles write": instance({ json: '{"op":"write","path":"file","content":""}' }),
  "instances.reload": onHost(),
  "instances.removeInstance": instance(),

  "backups.backUp": instance(),
  "backups.backUp forced": instance({ force: true }),
  "backups.listBackups": instance(),
  "backups.getBackupStatus": instance(),
  "backups.restore": instance(),
  "backups.restoreTest": instance(),
  "backups.checkBackups": onHost({ storage: "none" }),
  "backups.removeBackup": onHost({ backup: "none" }),
  "backups.takeRecoveryCode": onHost({}, except("owner")),
  "backups.getBackupKey": onHost({ storage: "none" }),
  "backups.recover": onHost({ storage: "/none" }),

  "state.apply": apply('image = "minimal"'),
  "state.apply host image": apply('image = "host"'),
  "state.apply host path": apply(`image = "minimal"\nvolumes = ["${HOST_FOLDER}:/mnt"]`),
  "state.apply host program": apply('root = "/srv/none"\nexecutable = "sh"'),
  "state.apply private range": apply('image = "minimal"\nnetwork = "allow=10.0.0.0/8"'),
  "state.apply low port": apply('image = "minimal"\nports = ["80:80"]'),
  "state.apply owner's volume": apply('image = "minimal"\nvolumes = ["owners:/mnt"]'),
  "state.listHeld": onHost(),
  "state.approve": onHost({ target: "none" }),
  "state.listTargets": onHost(),
  "state.setTargetState attached": onHost({ target: "disk", state: "attached" }),
  "state.setTargetState detached": onHost({ target: "disk", state: "disconnected" }),
  "state.removeTarget": onHost({ target: "disk" }),

  "report.getReport": onHost(),
  "report.getBreakGlassTerms": onHost(),
  "report.auditBreakGlass": onHost(),
  "jobs.draftJob": onHost({ operation: "destroy", target: "server" }),
  "jobs.submitJob": onHost(),
  "jobs.listJobs": onHost(),
  "jobs.readAudit": onHost({ count: 1 }),
  "updates.beginUpdate": onHost(),
  "updates.getUpdateStatus": onHost(),

  "host.getInfo": onHost(),
  "host.diagnose": onHost({}, except("owner")),
  "host.prepare": onHost({ driver: "none" }),
  "host.shutdown": onHost({}, except("owner")),
  "host.watchEvents": onHost({}, { endless: true }),
  "host.createToken": onHost(),
  "host.listTokens": onHost(),
  "host.revokeToken": onHost({ id: "none" }),
  "host.setMembership": onHost({ dryRun: true }),
  "host.listKept": onHost(),
  "host.discardKept": onHost({ name: "none" }),

  "fleet.getCaller": onHost(),
  "fleet.listHosts": onHost(),
  "fleet.getHost": host(),
  "fleet.updateHost": host(),
  "fleet.removeHost": onHost({ host: "none" }),
  "fleet.probeHost": host(),
  "fleet.listWorkloads": onHost(),
  "fleet.getDesiredState": host(),
  "fleet.listAlerts": onHost(),
  "fleet.listTeams": onHost(),
  "fleet.setTeam": onHost({ name: "spare" }),
};

/** A client of every service. `own` is the id of a sandbox that it has made. */
export function callerAt(url, token, own, socketPath) {
  const { protocol, hostname, port } = new URL(url);
  const pool = new (protocol === "https:" ? TlsAgent : PlainAgent)({ keepAlive: true, rejectUnauthorized: false });
  onTestFinished(() => pool.destroy());
  const endpoint = {
    protocol,
    hostname,
    port,
    socketPath,
    agent: pool,
    headers: { authorization: `Bearer ${token}` },
  };
  const clients = Object.entries(HUB_SERVICES).map(([key, service]) => [key, clientOf(service, endpoint)]);
  return { rpc: Object.fromEntries(clients), url, endpoint, own };
}

/** Resolves with the failure, if there is one. */
export async function attempt(client, name, request, { endless }) {
  const [service, method] = name.split(/[. ]/);
  const { methodKind } = HUB_SERVICES[service].method[method];
  const call = client.rpc[service][method];
  try {
    if (methodKind === "server_streaming") {
      for await (const _ of call(request)) if (endless) break;
      return undefined;
    }
    const { steps } = await call(
      methodKind === "unary"
        ? request
        : (async function* () {
            yield request;
          })(),
    );
    const held = method === "apply" && steps.find((step) => step.held && step.id === "new");
    return held ? { message: `held for the operator's signature: ${held.reasons.join("; ")}` } : undefined;
  } catch (error) {
    return error;
  }
}
