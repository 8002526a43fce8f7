// From an `[[instance]]` table to what the core works with: the preset applied, and the keys checked against each other.
import { resolve } from "node:path";
import type {
  InstanceSpec,
  Launch,
  RconSettings,
  ReadySettings,
  ScheduleEntry,
  SteamSettings,
} from "../core/instances/spec.js";
import type { MountRequest } from "../core/spec.js";
import { type Preset, presetFor, presets } from "../games/presets.js";
import { webRconPasswordProblem } from "../games/rcon.js";
import { formatBytes, KiB } from "../wire/limits.js";
import type { Port } from "../wire/network.js";
import { distance } from "../wire/spelling.js";
import { hooksOf } from "./backup-table.js";
import type { Complain } from "./config-fields.js";
import { holdingsOf } from "./holdings.js";
import type { InstanceTable } from "./instance-table.js";

/** Where a container has its instance's root. */
const ROOT_MOUNT = "/data";
const DEFAULT_STOP_MS = 30_000;
/** A game may take minutes to load its world. */
const HEALTH_MS = { plain: 60_000, game: 15 * 60_000 };
const BOOTSTRAP_BYTES = 32 * KiB;

const GUESTS = ["container", "vm"];
const USED_BY: Partial<Record<keyof InstanceTable, string[]>> = {
  ...Object.fromEntries(
    ["args", "user", "tty", "memory", "cpus", "pids_limit"].map((key) => [key, ["process", ...GUESTS]]),
  ),
  ...Object.fromEntries(["disk", "network"].map((key) => [key, GUESTS])),
  ...Object.fromEntries(
    ["state", "ports", "sleep_after", "env", "working_dir", "health", "guest_api", "bootstrap"].map((key) => [
      key,
      ["process", "compose", ...GUESTS],
    ]),
  ),
  vmid: [],
  root: ["", "process", "compose", "container"],
};

/** Relative paths start at `folder`, and those inside the table at its root. */
export function instanceSpec(written: InstanceTable, folder: string, complain: Complain): InstanceSpec {
  const { id, game, label, state, stop = {} } = written;
  const preset = presetFor(game);
  // Any word may name a game, but a slip would cost it its graceful stop. Short names are too near to other words.
  const meant = preset
    ? undefined
    : Object.keys(presets).find((name) => name.length > 5 && distance(game.toLowerCase(), name) <= 2);
  if (meant) complain("game", `is no preset; did you mean "${meant}"? For no preset, use another word`);
  const root = written.root ? resolve(folder, written.root) : "";
  const driver = driverOf(written, complain);
  const ports = (written.ports ?? []).map((port) => ({ ...port, hostPort: port.hostPort || port.guestPort }));
  const { holdings, mounts } = holdingsOf(
    written.volumes ?? [],
    { root, folder, inGuest: GUESTS.includes(driver) },
    complain,
  );
  const launch = driver ? launchOf(driver, written, { mounts, root, ports }) : undefined;
  // The agent asks on 127.0.0.1, where a guest's port is only as it is published.
  const onHost = (number: number, protocol: Port["protocol"], key: string): number => {
    if (!GUESTS.includes(driver)) return number;
    const local = ports.filter(
      (port) => port.protocol === protocol && /^(127\.0\.0\.1|0\.0\.0\.0)$/.test(port.address),
    );
    const published =
      local.find(({ guestPort }) => guestPort === number) ?? local.find(({ hostPort }) => hostPort === number);
    if (!published) complain(key, `is not published; add "${number}/${protocol}" to ports`);
    return published?.hostPort ?? number;
  };
  const rcon = rconOf(written, preset, complain);
  const queryPort = written.query_port && onHost(written.query_port, "udp", "query_port");
  const sleepAfterSec = Math.ceil((written.sleep_after ?? 0) / 1000);
  if (sleepAfterSec > 0 && !GUESTS.includes(driver)) checkWakeable(ports, queryPort, complain);
  if ((stop.rcon || written.schedule.some((entry) => entry.rcon)) && !rcon)
    complain("rcon", "is missing, and a command needs it");
  checkData(written, driver, rcon !== undefined, complain);
  const ownWay = stop.rcon ?? stop.console ?? stop.signal;

  return {
    ...{ id, game, label, root, launch, state, queryPort, sleepAfterSec },
    stop: {
      rcon: stop.rcon ?? (ownWay ? undefined : preset?.stop.rcon) ?? [],
      console: stop.console ?? (ownWay ? undefined : preset?.stop.console) ?? [],
      signal: stop.signal ?? preset?.stop.signal ?? "SIGTERM",
      budgetMs: stop.timeout ?? preset?.stop.budgetMs ?? DEFAULT_STOP_MS,
    },
    ready: readyOf(
      written,
      preset,
      { root, queryPort, rcon, wakesAt: sleepAfterSec > 0 ? ports[0] : undefined },
      complain,
    ),
    restart: { when: written.restart, delayMs: written.restart_delay, limit: written.restart_limit },
    rcon: rcon && { ...rcon, port: onHost(rcon.port, "tcp", "rcon.port") },
    steam: steamOf(written, preset),
    schedule: written.schedule.map(scheduleEntryOf),
    holdings,
    backups: written.backup,
    saving: hooksOf(preset?.saving?.before, preset?.saving?.after),
    health: {
      exec: written.health?.exec ?? [],
      timeoutMs: written.health?.timeout ?? HEALTH_MS[preset ? "game" : "plain"],
    },
    golden: written.golden ?? "",
    guestApi: written.guest_api ?? false,
    bootstrap: JSON.parse(JSON.stringify(written.bootstrap ?? {})),
  };
}

/** A hook that could never run would let backups pass for consistent. */
function checkData(written: InstanceTable, driver: string, hasRcon: boolean, complain: Complain): void {
  const hasConsole = driver !== "" && driver !== "compose";
  for (const { rcon, console, exec } of written.backup.flatMap(({ hooks }) =>
    hooks ? [hooks.before, hooks.after] : [],
  )) {
    const canAsk = (rcon.length > 0 && hasRcon) || (console.length > 0 && hasConsole);
    if ((rcon.length + console.length > 0 && !canAsk) || (exec.length > 0 && !driver))
      complain("backup", "has a hook that this instance has no RCON, console or process for");
  }
  if (written.backup.some(({ cold }) => cold) && !driver) complain("backup.stop", "needs a server that Hostler runs");
  if (written.guest_api && written.network === "none")
    complain("guest_api", 'needs a network; "allow=" lets it reach nothing else');
  if (JSON.stringify(written.bootstrap ?? {}).length > BOOTSTRAP_BYTES)
    complain("bootstrap", `is over ${formatBytes(BOOTSTRAP_BYTES)}`);
}

function driverOf(written: InstanceTable, complain: Complain): Exclude<Launch["driver"], "proxmox"> | "" {
  const { executable, image, docker_compose } = written;
  const implied = image ? "container" : docker_compose ? "compose" : executable ? "process" : "";
  if (docker_compose && (image || executable))
    complain("docker_compose", "cannot stand beside executable or image; keep one");
  const driver = implied === "container" && written.driver === "vm" ? "vm" : implied;
  if (written.driver && written.driver !== driver) {
    complain("driver", "does not fit: process needs executable, compose needs docker_compose, and the others an image");
  }
  for (const [key, drivers] of Object.entries(USED_BY)) {
    if (!(key in written) || drivers.includes(driver)) continue;
    const vmRoot = key === "root" ? '; a VM cannot show a host folder, so use volumes = ["NAME:/data"]' : "";
    complain(
      key,
      driver ? `is not for the ${driver} driver${vmRoot}` : "needs an executable, an image or docker_compose to act on",
    );
  }
  if (!written.root && !GUESTS.includes(driver)) complain("root", "is missing; name the folder that holds its files");
  return driver;
}

function launchOf(
  driver: Exclude<Launch["driver"], "proxmox">,
  written: InstanceTable,
  { mounts: volumes, root, ports }: { mounts: MountRequest[]; root: string; ports: Port[] },
): Launch {
  const { executable = "", args = [], tty: terminal = false, working_dir, docker_compose: compose } = written;
  const common = { user: written.user ?? "", env: written.env ?? {}, ports };
  const limits = { cpus: written.cpus, memoryMb: written.memory, processes: written.pids_limit };
  const workdir = resolve(root, working_dir ?? ".");
  const program = (name: string): string => (name.includes("/") ? resolve(root, name) : name);
  if (driver === "process")
    return { driver, executable: program(executable), args, root, workdir, terminal, limits, ...common };
  if (driver === "compose") {
    const [first, ...rest] = compose?.command ?? [];
    const command =
      first === "docker compose" ? ["docker", "compose", ...rest] : first ? [program(first), ...rest] : [];
    const file = compose?.file ? resolve(root, compose.file) : "";
    return {
      driver,
      command,
      workdir,
      file,
      project: compose?.project ?? "",
      service: compose?.service ?? "",
      ...common,
    };
  }
  const mounts = root ? [{ source: root, target: ROOT_MOUNT, readOnly: false }, ...volumes] : volumes;
  return {
    ...{ driver, executable, args, terminal, mounts, ...common },
    image: written.image ?? "",
    workdir: working_dir ? resolve(ROOT_MOUNT, working_dir) : (mounts[0]?.target ?? ""),
    limits: { ...limits, diskMb: written.disk },
    network: written.network ?? "",
  };
}

function rconOf({ rcon }: InstanceTable, preset: Preset | undefined, complain: Complain): RconSettings | undefined {
  if (!rcon) return undefined;
  const { kind = preset?.rcon?.kind ?? "source", port = preset?.rcon?.port, password } = rcon;
  if (!port) complain("rcon.port", "is missing");
  const problem = kind === "webrcon" && webRconPasswordProblem(password);
  if (problem) complain("rcon.password", `cannot be used: ${problem}`);
  return { kind, dialect: preset?.rcon?.dialect ?? "valve", port: port ?? 0, password };
}

function readyOf(
  { ready }: InstanceTable,
  preset: Preset | undefined,
  known: { root: string; queryPort: number | undefined; rcon: RconSettings | undefined; wakesAt: Port | undefined },
  complain: Complain,
): ReadySettings {
  const { root, queryPort, rcon, wakesAt } = known;
  if (ready?.a2s && !queryPort) complain("ready.a2s", "needs query_port");
  const ownSigns = ready && !(ready.log_file && Object.keys(ready).length === 1);
  const lines = ready?.line ?? (ownSigns ? [] : (preset?.readyLines ?? []));
  if (ready?.log_file && (!root || lines.length === 0))
    complain("ready.log_file", "needs root, and a line to look for");
  const byRcon =
    !ownSigns && preset?.readyByRconPort && rcon ? ({ number: rcon.port, protocol: "tcp" } as const) : undefined;
  // What woke it is held until it is ready, so one that sleeps needs some sign.
  const bySleep =
    wakesAt && lines.length === 0 && !ready?.a2s
      ? { number: wakesAt.guestPort, protocol: wakesAt.protocol }
      : undefined;
  const logFile = ready?.log_file && resolve(root, ready.log_file);
  return { lines, logFile, port: ready?.port ?? byRcon ?? bySleep, queryPort: ready?.a2s ? queryPort : undefined };
}

function checkWakeable(ports: Port[], queryPort: number | undefined, complain: Complain): void {
  if (ports.length === 0) complain("sleep_after", "needs ports, at which players can wake it");
  const unseen = ports.some(({ hostPort, guestPort, protocol }) => protocol === "udp" && hostPort === guestPort);
  if (!unseen || queryPort) return;
  complain(
    "sleep_after",
    'cannot tell whether a UDP port has players; set query_port, or move the server behind one: "28015:28115/udp"',
  );
}

function steamOf({ steam }: InstanceTable, preset: Preset | undefined): SteamSettings | undefined {
  const { branch, branch_password: branchPassword, platform, validate = false } = steam ?? {};
  const appId = steam?.app_id ?? (platform === "windows" ? preset?.steam?.windows : undefined) ?? preset?.steam?.linux;
  return appId ? { appId, branch, branchPassword, platform, validate } : undefined;
}

function scheduleEntryOf({ cron, every, console, rcon }: InstanceTable["schedule"][number]): ScheduleEntry {
  const when = cron ? { cron } : { everyMs: every ?? 0 };
  if (console) return { when, action: { is: "console", command: console } };
  return { when, action: rcon ? { is: "rcon", command: rcon } : { is: "restart" } };
}
