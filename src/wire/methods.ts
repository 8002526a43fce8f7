// One row for each RPC, shared by the agent and the hub. An RPC without a row does not compile.
import type { DescMethod, DescService, MessageShape } from "@bufbuild/protobuf";
import { type Action, fileAction } from "./actions.js";
import type { WriteFileStreamRequest } from "./gen/hostagent/v1/hostagent_pb.js";
import { FleetService } from "./gen/hostler/v1/fleet_pb.js";
import { KiB } from "./limits.js";
import { SERVICES } from "./services.js";
import type { Role } from "./teams.js";

export const HUB_SERVICES = { ...SERVICES, fleet: FleetService };

/** Where a request names the workload or instance that it is about. */
interface Locator<Request> {
  kind: "workload" | "instance";
  /** Whether a sandbox's name will do in place of its id. */
  takesName?: boolean;
  read: (request: Request) => string;
  write: (request: Request, id: string) => void;
}

/**
 * What a team that does not own the host gets. With `workload`, the call if the workload is the team's. With `names`, the
 * call with its names translated. With `shared`, the call as it is. With `owners`, a refusal.
 */
type TeamScope = "workload" | "names" | "shared" | "owners";

type Depending<Request, Value> = Value | ((request: Request) => Value);

/** The role is the least that a hub's token needs. */
type Row<Request> = readonly [Depending<Request, Action>, Depending<Request, Role>, TeamScope, Locator<Request>?];

type Rows<S extends DescService> = { [Name in keyof S["method"]]: Row<MessageShape<S["method"][Name]["input"]>> };

function locator<Request, Field extends string>(
  kind: Locator<Request>["kind"],
  field: Field,
  holderIn: (request: Request) => Record<Field, string> | undefined,
): Locator<Request> {
  return {
    kind,
    takesName: field === "sandbox",
    read: (request) => holderIn(request)?.[field] ?? "",
    write: (request, id) => void Object.assign(holderIn(request) ?? {}, { [field]: id }),
  };
}

const sandbox = locator("workload", "sandbox", (request: { sandbox: string }) => request);
const sandboxId = locator("workload", "sandboxId", (request: { sandboxId: string }) => request);
const process = locator(
  "workload",
  "sandbox",
  (request: { process?: { sandbox: string } | undefined }) => request.process,
);
const upload = locator("workload", "sandboxId", ({ content }: WriteFileStreamRequest) =>
  content.case === "meta" ? content.value : undefined,
);
const instance = locator("instance", "instance", (request: { instance: string }) => request);

/** Only an upload is longer, and it must not be parsed twice. */
const LONGEST_READ_REQUEST = 64 * KiB;

function managerAction({ json }: { json: string }): Action {
  try {
    return json.length > LONGEST_READ_REQUEST ? "write-files" : fileAction(JSON.parse(json));
  } catch {
    return "write-files";
  }
}

const METHODS: { [Key in keyof typeof HUB_SERVICES]: Rows<(typeof HUB_SERVICES)[Key]> } = {
  hostagent: {
    createSandbox: ["change-host", "member", "names"],
    destroySandbox: ["destroy", "member", "workload", sandboxId],
    pauseSandbox: ["pause-resume", "member", "workload", sandboxId],
    // It always sets the idle timeout, and may set the user and the environment.
    resumeSandbox: ["alter", "member", "workload", sandboxId],
    pingSandbox: ["exec", "member", "workload", sandboxId],
    listSandboxes: ["inspect-host", "viewer", "names"],
    terminate: ["end-agent", "member", "names"],
    createSnapshot: ["consume", "member", "names", sandboxId],
    flattenRootfs: ["consume", "member", "names", sandboxId],
    deleteSnapshot: ["change-host", "member", "names"],
    getSandboxMetrics: ["view", "viewer", "workload", sandboxId],
    flushSandboxMetrics: ["exec", "member", "workload", sandboxId],
    exec: ["exec", "member", "workload", sandboxId],
    execStream: ["exec", "member", "workload", sandboxId],
    startBackground: ["exec", "member", "workload", sandboxId],
    listProcesses: ["exec", "viewer", "workload", sandboxId],
    killProcess: ["exec", "member", "workload", sandboxId],
    connectProcess: ["exec", "member", "workload", sandboxId],
    ptyAttach: ["exec", "member", "workload", sandboxId],
    ptySendInput: ["exec", "member", "workload", sandboxId],
    ptyResize: ["exec", "member", "workload", sandboxId],
    ptyKill: ["exec", "member", "workload", sandboxId],
    readFile: ["read-files", "member", "workload", sandboxId],
    readFileStream: ["read-files", "member", "workload", sandboxId],
    listDir: ["read-files", "member", "workload", sandboxId],
    writeFile: ["write-files", "member", "workload", sandboxId],
    writeFileStream: ["write-files", "member", "workload", upload],
    makeDir: ["write-files", "member", "workload", sandboxId],
    removePath: ["write-files", "member", "workload", sandboxId],
  },
  sandboxes: {
    create: ["submit", "member", "names"],
    createWithProgress: ["submit", "member", "names"],
    // The core matches the caller's team.
    abandon: ["change-host", "member", "shared"],
    get: ["describe", "viewer", "names", sandbox],
    list: ["list", "viewer", "names"],
    destroy: ["destroy", "member", "workload", sandbox],
    pause: ["pause-resume", "member", "names", sandbox],
    // A lifetime can end in the sandbox's destruction.
    resume: [({ lifetime }) => (lifetime ? "alter" : "pause-resume"), "member", "names", sandbox],
    snapshot: ["alter", "member", "names", sandbox],
    rollback: ["alter", "member", "names", sandbox],
    fork: ["fork", "member", "names", sandbox],
    update: ["submit", "member", "names", sandbox],
    createPreview: ["alter", "member", "workload", sandbox],
    revokePreview: ["alter", "member", "workload", sandbox],
    getMetrics: ["view", "viewer", "workload", sandbox],
    listTemplates: ["inspect-host", "viewer", "names"],
    deleteTemplate: ["change-host", "member", "names"],
  },
  processes: {
    exec: ["exec", "member", "workload", sandbox],
    spawn: ["exec", "member", "workload", sandbox],
    start: ["exec", "member", "workload", sandbox],
    // What has been printed is a log.
    attach: [
      ({ replayOnly }) => (replayOnly ? "view" : "exec"),
      ({ replayOnly }) => (replayOnly ? "viewer" : "member"),
      "workload",
      process,
    ],
    writeStdin: ["exec", "member", "workload", process],
    resize: ["exec", "member", "workload", process],
    signal: ["exec", "member", "workload", process],
    listProcesses: ["exec", ({ withEnv }) => (withEnv ? "member" : "viewer"), "workload", sandbox],
  },
  files: {
    read: ["read-files", "member", "workload", sandbox],
    stat: ["read-files", "member", "workload", sandbox],
    listDirectory: ["read-files", "member", "workload", sandbox],
    watch: ["read-files", "member", "workload", sandbox],
    write: ["write-files", "member", "workload", sandbox],
    makeDirectory: ["write-files", "member", "workload", sandbox],
    remove: ["write-files", "member", "workload", sandbox],
    rename: ["write-files", "member", "workload", sandbox],
    symlink: ["write-files", "member", "workload", sandbox],
    setAttributes: ["write-files", "member", "workload", sandbox],
  },
  storage: {
    pullImage: ["change-host", "member", "shared"],
    importImage: ["import-image", "member", "owners"],
    buildImage: ["change-host", "admin", "owners"],
    listImages: ["inspect-host", "viewer", "shared"],
    removeImage: ["change-host", "admin", "owners"],
    createVolume: ["change-host", "member", "names"],
    listVolumes: ["inspect-host", "viewer", "names"],
    removeVolume: ["change-host", "member", "names"],
  },
  instances: {
    listInstances: ["list", "viewer", "owners"],
    getInstance: ["describe", "viewer", "owners", instance],
    startInstance: ["start-stop", "member", "owners", instance],
    stopInstance: ["start-stop", "member", "owners", instance],
    restartInstance: ["start-stop", "member", "owners", instance],
    readConsole: ["view", "viewer", "owners", instance],
    writeConsole: ["console", "member", "owners", instance],
    rcon: ["console", "member", "owners", instance],
    steamUpdate: ["game-update", "member", "owners", instance],
    installOxide: ["game-update", "member", "owners", instance],
    manageFiles: [managerAction, "member", "owners", instance],
    reload: ["read-configuration", "member", "owners"],
    removeInstance: ["submit", "member", "owners", instance],
  },
  backups: {
    backUp: ["back-up", "member", "owners", instance],
    listBackups: ["list-backups", "viewer", "owners", instance],
    getBackupStatus: ["list-backups", "viewer", "owners", instance],
    restore: ["submit", "member", "owners", instance],
    restoreTest: ["back-up", "member", "owners", instance],
    checkBackups: ["check-backups", "member", "owners"],
    removeBackup: ["delete-backup", "member", "owners"],
    takeRecoveryCode: ["show-recovery-code", "member", "owners"],
    getBackupKey: ["show-backup-key", "member", "owners"],
    recover: ["recover-host", "member", "owners"],
  },
  state: {
    apply: ["change-host", "admin", "owners"],
    listHeld: ["inspect-host", "viewer", "owners"],
    approve: ["submit", "member", "owners"],
    listTargets: ["inspect-host", "viewer", "owners"],
    setTargetState: ["submit", "member", "owners"],
    removeTarget: ["submit", "member", "owners"],
  },
  report: {
    getReport: ["inspect-host", "viewer", "owners"],
    getBreakGlassTerms: ["break-glass", "member", "owners"],
    auditBreakGlass: ["break-glass", "member", "owners"],
  },
  jobs: {
    draftJob: ["inspect-host", "viewer", "owners"],
    submitJob: ["submit", "admin", "owners"],
    listJobs: ["inspect-host", "viewer", "owners"],
    readAudit: ["inspect-host", "viewer", "owners"],
  },
  updates: {
    // The updater asks for "update-agent" itself, so that it can audit a refusal.
    beginUpdate: ["submit", "admin", "owners"],
    getUpdateStatus: ["inspect-host", "viewer", "owners"],
  },
  host: {
    getInfo: ["identify", "viewer", "owners"],
    diagnose: ["diagnose", "member", "owners"],
    listKept: ["list-kept", "member", "owners"],
    discardKept: ["discard-kept", "member", "owners"],
    prepare: ["prepare", "member", "owners"],
    shutdown: ["shut-down", "member", "owners"],
    watchEvents: ["list", "viewer", "owners"],
    createToken: ["manage-tokens", "admin", "owners"],
    listTokens: ["manage-tokens", "admin", "owners"],
    revokeToken: ["manage-tokens", "admin", "owners"],
    setMembership: ["join-fleet", "member", "owners"],
  },
  fleet: {
    getCaller: ["identify", "viewer", "owners"],
    listHosts: ["inspect-host", "viewer", "owners"],
    getHost: ["inspect-host", "viewer", "owners"],
    updateHost: ["change-host", "admin", "owners"],
    removeHost: ["change-host", "admin", "owners"],
    probeHost: ["change-host", "member", "owners"],
    listWorkloads: ["inspect-host", "viewer", "owners"],
    getDesiredState: ["inspect-host", "admin", "owners"],
    listAlerts: ["inspect-host", "viewer", "owners"],
    listTeams: ["inspect-host", "viewer", "owners"],
    setTeam: ["change-host", "admin", "owners"],
  },
};

const ROWS = new Map<DescMethod, Row<object>>(
  Object.entries(HUB_SERVICES).flatMap(([key, { methods }]) => {
    const rows = METHODS[key as keyof typeof METHODS] as unknown as Record<string, Row<object>>;
    return methods.map((method) => [method, rows[method.localName] as Row<object>] as const);
  }),
);

/** A method's row, as it applies to one request. */
export interface Classified {
  action: Action;
  role: Role;
  teams: TeamScope;
  /** `reference` is an id or a name. `readdress` changes the request itself. */
  target:
    | (Pick<Locator<object>, "kind" | "takesName"> & { reference: string; readdress(id: string): void })
    | undefined;
}

/** For a stream, `request` is its first message. */
export function classify(method: DescMethod, request: object): Classified {
  const [action, role, teams, found] = ROWS.get(method) as Row<object>;
  return {
    action: typeof action === "function" ? action(request) : action,
    role: typeof role === "function" ? role(request) : role,
    teams,
    target: found && { ...found, reference: found.read(request), readdress: (id) => found.write(request, id) },
  };
}
