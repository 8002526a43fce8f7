import { existsSync } from "node:fs";
import { posix } from "node:path";
import { assignments } from "../channel/commands.js";
import { invalid } from "../wire/errors.js";
import { DEFAULT_PROCESSES, RUNTIME_MOUNT } from "../wire/guest-boot.js";
import { requireName } from "../wire/names.js";
import type { Port } from "../wire/network.js";
import type { Limits } from "./driver.js";
import { changeLifetime, type LifetimeChange } from "./lifetime.js";
import { checkSecrets, type Secrets } from "./secrets.js";
import { maySleep, type SleepPolicy } from "./sleep-policy.js";

export const DEFAULT_LIMITS: Limits = { cpus: 1, memoryMb: 512, diskMb: 5120, processes: DEFAULT_PROCESSES };
/** Below these the guest agent, or a filesystem, has no room to work. */
const SMALLEST: Limits = { cpus: 0.01, memoryMb: 32, diskMb: 16, processes: 4 };
const LARGEST = { diskMb: 8 * 2 ** 20, processes: 1_000_000 };
const LIMIT_NAMES: Record<keyof Limits, string> = {
  cpus: "CPUs",
  memoryMb: "MB of memory",
  diskMb: "MB of disk",
  processes: "processes",
};
const RESERVED_TARGETS = ["/proc", "/sys", RUNTIME_MOUNT];

export interface MountRequest {
  /** An absolute host path, or a volume's name. */
  source: string;
  target: string;
  readOnly: boolean;
}

/** A sandbox as a caller asks for it. Empty text and zero mean "not given". */
export interface SandboxRequest {
  id?: string;
  name?: string;
  driver?: string;
  image?: string;
  template?: string;
  preferHostImage?: boolean;
  limits?: Partial<Limits> | undefined;
  user?: string;
  workdir?: string;
  env?: Record<string, string>;
  mounts?: MountRequest[];
  labels?: Record<string, string>;
  idleTimeoutSec?: number;
  ephemeral?: boolean;
  network?: string;
  /** As for `docker run -p`. */
  publish?: string[];
  sleep?: Partial<SleepPolicy> | undefined;
  tenant?: string;
  pool?: string;
  secrets?: Secrets;
  lifetime?: LifetimeChange | undefined;
}

/** The request with every default filled in. */
export interface SandboxSpec {
  name: string;
  driver: string;
  template: string;
  limits: Limits;
  user: string;
  workdir: string;
  env: Record<string, string>;
  mounts: MountRequest[];
  labels: Record<string, string>;
  idleTimeoutSec: number;
  ephemeral: boolean;
  /** `public`, `none` or `allow=LIST`. */
  network: string;
  ports: Port[];
  sleep: SleepPolicy;
  /** Workloads of one tenant may see and wake each other. Without one it has no peers. */
  tenant: string;
  pool: string;
  secrets: Secrets;
}

export function needsLifecycle({ sleep, secrets }: SandboxSpec): boolean {
  return maySleep(sleep) || Object.keys(secrets).length > 0;
}

export function isHostPath({ source }: MountRequest): boolean {
  return source.startsWith("/");
}

export function volumesOf({ mounts }: SandboxSpec): MountRequest[] {
  return mounts.filter((mount) => !isHostPath(mount));
}

export function checkRequest(request: SandboxRequest): void {
  const { id, name, image, template, workdir, env = {}, mounts = [] } = request;
  if (id) requireName("sandbox id", id);
  if (name) requireName("sandbox name", name);
  if (request.tenant) requireName("tenant", request.tenant);
  if (request.pool) requireName("pool", request.pool);
  checkSecrets(request.secrets ?? {});
  changeLifetime(undefined, request.lifetime);
  if (image && template) throw invalid("give an image or a template, not both");
  if (workdir && !workdir.startsWith("/")) throw invalid(`the working directory "${workdir}" must be an absolute path`);
  assignments(env);
  const targets = new Set<string>();
  for (const mount of mounts) {
    const target = posix.resolve("/", mount.target);
    const reserved = target === "/" || RESERVED_TARGETS.some((path) => `${target}/`.startsWith(`${path}/`));
    if (!mount.target.startsWith("/") || mount.target.includes("\0") || reserved) {
      throw invalid(`cannot mount at "${mount.target}"; give an absolute path outside ${RESERVED_TARGETS.join(", ")}`);
    }
    if (targets.has(target)) throw invalid(`two mounts have the target "${target}"`);
    targets.add(target);
    if (!isHostPath(mount)) requireName("volume name", mount.source);
    else if (!existsSync(mount.source)) throw invalid(`cannot mount "${mount.source}": it does not exist on the host`);
  }
}

export function completeLimits(given: Partial<Limits> = {}, defaults: Limits = DEFAULT_LIMITS): Limits {
  const pick = (key: keyof Limits): number => {
    const value = given[key] || defaults[key];
    const most = key in LARGEST ? LARGEST[key as keyof typeof LARGEST] : Number.MAX_SAFE_INTEGER;
    if (value >= SMALLEST[key] && value <= most) return value;
    const bound = value > most ? `can have at most ${most}` : `needs at least ${SMALLEST[key]}`;
    throw invalid(`a sandbox ${bound} ${LIMIT_NAMES[key]}, not ${value}`);
  };
  return { cpus: pick("cpus"), memoryMb: pick("memoryMb"), diskMb: pick("diskMb"), processes: pick("processes") };
}
