import { release } from "node:os";
import { runTool } from "../../linux/tool.js";
import { buildInfo } from "../../wire/build-info.js";
import { Cached } from "./cached.js";

const KEEP_MS = 3_600_000;

/** Each prints its version as the first dotted number. */
const COMMANDS: Record<string, string[]> = {
  restic: ["restic", "version"],
  crun: ["crun", "--version"],
  runc: ["runc", "--version"],
  qemu: ["qemu-system-x86_64", "--version"],
  cloudflared: ["cloudflared", "--version"],
  smartctl: ["smartctl", "--version"],
  proxmox: ["pveversion"],
};

async function versionOf(argv: string[]): Promise<string | undefined> {
  return /\d+(\.\d+)+/.exec(await runTool(argv, { purpose: "tell its version", timeoutMs: 20_000 }))?.[0];
}

export class Versions {
  readonly #tools = Object.entries(COMMANDS).map(([name, argv]) => ({
    name,
    version: new Cached(KEEP_MS, () => versionOf(argv)),
  }));

  async all(): Promise<Record<string, string>> {
    const { version: agent, commit } = buildInfo();
    const tools = await Promise.all(this.#tools.map(async ({ name, version }) => [name, await version.get()]));
    const installed = Object.fromEntries(tools.filter(([, version]) => version));
    return { agent, commit, node: process.versions.node, kernel: release(), ...installed };
  }
}
