// A private Docker engine with one image, and compose projects to run on it.
import { spawn } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { Docker } from "../../bench/docker.js";
import type { ComposeLaunch, Launch } from "../../src/core/instances/spec.js";
import { placeBusybox } from "../../src/images/built-in.js";
import { locate, runTool } from "../../src/linux/tool.js";

/** A service's shell script, or that with more keys of the compose file. */
export type Service = string | ({ script: string } & Record<string, unknown>);

export class ComposeEngine {
  /** For `launch.env`. Its PATH leads to the client that came with the engine. */
  readonly env: { DOCKER_HOST: string; PATH: string };

  private constructor(
    readonly folder: string,
    private readonly engine: Docker,
  ) {
    const client = locate(engine.command()[0] ?? "docker", "test compose");
    this.env = { DOCKER_HOST: `unix://${engine.socket}`, PATH: `${dirname(client)}:${process.env.PATH}` };
  }

  static async start(): Promise<ComposeEngine> {
    const folder = mkdtempSync(join(tmpdir(), "compose-"));
    const root = join(folder, "image");
    await placeBusybox(locate("busybox", "test compose"), root);
    const fixture = new ComposeEngine(folder, await Docker.start(folder));
    try {
      await fixture.engine.import("busybox", spawn("tar", ["-C", root, "-c", "."]).stdout);
    } catch (error) {
      await fixture.stop();
      throw error;
    }
    return fixture;
  }

  /** Writes a compose file. Each service has the project's folder, `workdir`, as its own working folder. */
  project(name: string, services: Record<string, Service>, sections = {}): ComposeLaunch & Launch {
    const workdir = join(this.folder, "projects", name);
    mkdirSync(workdir, { recursive: true });
    const entries = Object.entries(services).map(([service, given]) => {
      const { script, ...more } = typeof given === "string" ? { script: given } : given;
      const command = ["sh", "-c", script.replaceAll("$", () => "$$")];
      const place = { network_mode: "none", volumes: [`${workdir}:/data`], working_dir: "/data" };
      return [service, { image: "busybox", command, ...place, ...more }];
    });
    const file = join(workdir, "stack.yml");
    writeFileSync(file, JSON.stringify({ version: "2.4", services: Object.fromEntries(entries), ...sections }));
    const rest = { service: "", user: "", env: { ...this.env }, ports: [] };
    return { driver: "compose", command: [], workdir, file, project: `p-${name}`, ...rest };
  }

  docker(...args: string[]): Promise<string> {
    return runTool(this.engine.command(...args), { purpose: `run docker ${args[0]}` });
  }

  async stop(): Promise<void> {
    const ids = (await this.docker("ps", "-aq").catch(() => "")).split("\n").filter(Boolean);
    if (ids.length > 0) await this.docker("rm", "-f", ...ids).catch(() => {});
    await this.engine.stop();
    rmSync(this.folder, { recursive: true, force: true });
  }
}
