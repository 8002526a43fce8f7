import { basename, relative } from "node:path";
import type { Cgroup } from "../../linux/cgroup.js";
import { findProgram } from "../../linux/packages.js";
import { locate, runTool } from "../../linux/tool.js";

/** crun or runc, and the little in which they differ. */
export class OciRuntime {
  private constructor(
    readonly path: string,
    /** As in "crun 1.8.1". */
    readonly version: string,
    private readonly privileged: boolean,
  ) {}

  /** Prefers crun, which starts a container in half the time. */
  static async find(configured: string | undefined, privileged: boolean, state: string): Promise<OciRuntime> {
    const path = locate(configured ?? (!findProgram("crun") && findProgram("runc") ? "runc" : "crun"), "containers");
    // crun makes its state folder even for this, and a user with no login may not make the default one.
    const said = await runTool([path, `--root=${state}`, "--version"], { purpose: "run the OCI runtime" });
    const [banner = basename(path)] = said.split("\n");
    return new OciRuntime(path, banner.replace(" version", ""), privileged);
  }

  get #isCrun(): boolean {
    return this.version.startsWith("crun");
  }

  /** We manage cgroups ourselves. runc cannot be told to leave them alone, so it is pointed at ours. */
  cgroupsPath({ paths }: Cgroup): string | undefined {
    const [directory] = paths.everywhere;
    if (this.#isCrun || !this.privileged || !directory) return undefined;
    // On v1 a relative path means beneath the caller's own cgroup in each hierarchy.
    return paths.version === 2 ? `/${relative("/sys/fs/cgroup", directory)}` : basename(directory);
  }

  /** crun makes a passing file as it starts. Left by a kill, that goes with the bundle, where in /tmp it would stay. */
  environment(bundle: string): Record<string, string> {
    return this.#isCrun ? { _LIBCONTAINER_STATEDIR: bundle } : {};
  }

  runCommand(key: string, bundle: string, state: string): string[] {
    const cgroups = this.#isCrun ? "--cgroup-manager=disabled" : `--rootless=${!this.privileged}`;
    // Keyrings count against a small per-user quota, and the sandbox may not use them anyway.
    const options = [
      "--detach",
      "--no-new-keyring",
      "--preserve-fds=1",
      `--pid-file=${bundle}/pid`,
      `--bundle=${bundle}`,
    ];
    return [this.path, `--root=${state}`, cgroups, "run", ...options, key];
  }
}
