// For `hostler doctor`: the system programs of the parts that have no probe of their own.
import type { Check } from "../core/driver.js";
import { findProgram, requireTools, type Tool } from "../linux/packages.js";
import { awaitTool, runTool, startTool, tailOf, toolFailure } from "../linux/tool.js";
import { HostlerError, messageOf } from "../wire/errors.js";

/** The exit codes of a program that a signal ended, that could not be executed, or that lacks a library. */
const NOT_STARTED = [-1, 126, 127];

/** Completes "... must be installed for". */
type Purpose = string;

/** Real uses of programs, which belong to other parts. Each throws what is wrong. */
export type Trials = Record<"slirp" | "seal" | "oci", () => Promise<void>>;

interface Need {
  name: string;
  tools: Record<Purpose, Tool[]>;
  /** Runs once the tools are there and start. */
  trial?(trials: Trials): Promise<void>;
}

const NEEDS: Need[] = [
  { name: "minimal image", tools: { "the minimal image": ["busybox"] } },
  {
    name: "OCI images",
    tools: {
      "OCI images": ["skopeo", "umoci", "tar", "gzip"],
      "layers that are not packed with gzip": ["zstd", "xz", "bzip2"],
    },
    trial: ({ oci }) => oci(),
  },
  {
    name: "uplink",
    tools: { "networks without root, or beside a firewall such as Docker's": ["slirp4netns"] },
    trial: ({ slirp }) => slirp(),
  },
  {
    name: "backups",
    tools: {
      backups: ["restic", "setpriv"],
      "backups over SFTP": ["ssh", "sftp"],
      "the API by which guests ask for backups": ["openssl"],
    },
    trial: () => requireVersion(["restic", "version"], [0, 14]),
  },
  {
    name: "restore tests",
    tools: { "restore tests of a process": ["bwrap", "unshare", "mount"] },
    trial: ({ seal }) => seal(),
  },
  {
    name: "disks and shares",
    tools: {
      "repairing a sandbox's disk": ["e2fsck"],
      "storage on USB disks": ["blkid"],
      "NFS storage": ["mount.nfs"],
      "CIFS storage": ["mount.cifs"],
      "the health of disks in the report": ["smartctl"],
    },
  },
  {
    name: "hub",
    tools: { "a hub": ["openssl"], "a hub that is given no --nats": ["nats-server", "setpriv"] },
  },
  { name: "emergency SSH", tools: { "break-glass": ["sshd", "ssh-keygen", "setpriv"] } },
];

/** None of these keeps a container from running, so the worst is `limited`. */
export async function checkNeeds(trials: Trials, steamcmd: string): Promise<Check[]> {
  return [...(await Promise.all(NEEDS.map((need) => checkNeed(need, trials)))).flat(), checkSteam(steamcmd)];
}

async function checkNeed({ name, tools, trial }: Need, trials: Trials): Promise<Check[]> {
  const outcomes = Object.entries(tools).map(([purpose, needed]) => problemOf(tryTools(purpose, needed)));
  const problems = await Promise.all(outcomes);
  // The first purpose is the main one, whose tools the trial uses.
  if (trial && !problems[0]) problems.push(await problemOf(trial(trials)));
  const details = problems.flatMap((problem) => problem ?? []);
  if (details.length > 0) return details.map((detail) => ({ name, status: "limited", detail }));
  return [{ name, status: "ok", detail: Object.values(tools).flat().join(", ") }];
}

function problemOf(trial: Promise<void>): Promise<string | undefined> {
  return trial.then(() => undefined, messageOf);
}

/** A program that does not know the option prints its usage, which shows just as well that it and its libraries load. */
async function tryTools(purpose: Purpose, tools: Tool[]): Promise<void> {
  requireTools(purpose, tools);
  for (const tool of tools) {
    const options = { purpose: `start ${tool} for ${purpose}`, cleanEnvironment: true };
    const child = startTool([tool, tool === "busybox" ? "true" : "--version"], ["ignore", "ignore", "pipe"], options);
    const stderr = tailOf(child.stderr);
    const code = await awaitTool(child, "close", options);
    if (NOT_STARTED.includes(code)) throw toolFailure(options.purpose, code, stderr());
  }
}

async function requireVersion(argv: [Tool, string], oldest: [number, number]): Promise<void> {
  const said = await runTool(argv, { purpose: `ask ${argv[0]} for its version`, cleanEnvironment: true });
  const [version = "of no known version", major, minor] = /(\d+)\.(\d+)\S*/.exec(said) ?? [];
  if ((Number(major) - oldest[0] || Number(minor) - oldest[1]) >= 0) return;
  throw new HostlerError(
    "missing_dependency",
    `${argv[0]} ${version} is too old; install ${oldest.join(".")} or later`,
  );
}

function checkSteam(program: string): Check {
  const path = findProgram(program);
  if (path) return { name: "Steam", status: "ok", detail: path };
  const advice = "get SteamCMD from Valve or your distribution's non-free packages, or set [games] steamcmd";
  return { name: "Steam", status: "limited", detail: `${program} must be installed for steam-update; ${advice}` };
}
