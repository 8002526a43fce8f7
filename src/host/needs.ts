// For `hostler doctor`: the system programs of the parts that have no probe of their own.
import type { Check } from "../core/driver.js";
import { findProgram, requireTools, type Tool } from "../linux/packages.js";
import { runTool } from "../linux/tool.js";
import { messageOf } from "../wire/errors.js";

/** Completes "... must be installed for". */
type Purpose = string;

interface Need {
  name: string;
  tools: Record<Purpose, Tool[]>;
  /** What is wrong with tools that are there, if anything. */
  problem?(): Promise<string | undefined>;
}

const NEEDS: Need[] = [
  { name: "minimal image", tools: { "the minimal image": ["busybox"] } },
  {
    name: "OCI images",
    tools: {
      "OCI images": ["skopeo", "umoci", "tar", "gzip"],
      "layers that are not packed with gzip": ["zstd", "xz", "bzip2"],
    },
  },
  { name: "uplink", tools: { "networks without root, or beside a firewall such as Docker's": ["slirp4netns"] } },
  {
    name: "backups",
    tools: {
      backups: ["restic", "setpriv"],
      "backups over SFTP": ["ssh", "sftp"],
      "the API by which guests ask for backups": ["openssl"],
    },
    problem: () => tooOld(["restic", "version"], [0, 14]),
  },
  { name: "restore tests", tools: { "restore tests of a process": ["bwrap", "unshare", "mount"] } },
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
export async function checkNeeds(steamcmd: string): Promise<Check[]> {
  return [...(await Promise.all(NEEDS.map(checkNeed))).flat(), checkSteam(steamcmd)];
}

async function checkNeed({ name, tools, problem }: Need): Promise<Check[]> {
  const details = Object.entries(tools).flatMap(([purpose, needed]) => lackOf(purpose, needed) ?? []);
  const flaw = await problem?.().catch(messageOf);
  if (flaw) details.push(flaw);
  if (details.length > 0) return details.map((detail) => ({ name, status: "limited", detail }));
  return [{ name, status: "ok", detail: Object.values(tools).flat().join(", ") }];
}

function lackOf(purpose: Purpose, tools: Tool[]): string | undefined {
  try {
    return void requireTools(purpose, tools);
  } catch (error) {
    return messageOf(error);
  }
}

async function tooOld(argv: [Tool, string], oldest: [number, number]): Promise<string | undefined> {
  if (!findProgram(argv[0])) return undefined;
  const said = await runTool(argv, { purpose: `ask ${argv[0]} for its version`, cleanEnvironment: true });
  const [version = "of no known version", major, minor] = /(\d+)\.(\d+)\S*/.exec(said) ?? [];
  if ((Number(major) - oldest[0] || Number(minor) - oldest[1]) >= 0) return undefined;
  return `${argv[0]} ${version} is too old; install ${oldest.join(".")} or later`;
}

function checkSteam(program: string): Check {
  const path = findProgram(program);
  if (path) return { name: "Steam", status: "ok", detail: path };
  const advice = "get SteamCMD from Valve or your distribution's non-free packages, or set [games] steamcmd";
  return { name: "Steam", status: "limited", detail: `${program} must be installed for steam-update; ${advice}` };
}
