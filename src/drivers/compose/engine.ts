// Asks a stack's engine for what compose does not tell: its volumes, networks and images, and its containers in detail.
import { HostlerError } from "../../wire/errors.js";
import { listOf, type Table, tableOf, textOf } from "./model.js";
import { follow } from "./paths.js";
import { ask, demand } from "./programs.js";
import type { Engine, Stack } from "./stack.js";

export const PROJECT_LABEL = "com.docker.compose.project";

/** A label of a container or a volume, as `inspect` gives them. */
export function labelOf(inspected: Table, name: string): string {
  return textOf(tableOf(tableOf(inspected.Config ?? inspected).Labels)[name]);
}

export class EngineClient {
  constructor(
    private readonly stack: Stack,
    readonly name: Engine = stack.engines[0],
  ) {}

  run(purpose: string, args: string[], signal: AbortSignal): Promise<string> {
    return demand(this.stack.engine(this.name, purpose, args), signal);
  }

  async succeeds(purpose: string, args: string[], signal: AbortSignal): Promise<boolean> {
    return (await ask(this.stack.engine(this.name, purpose, args), signal)).code === 0;
  }

  async list(kind: "container" | "network" | "volume", filter: string, signal: AbortSignal): Promise<string[]> {
    const args = [kind, "ls", kind === "container" ? "-aq" : "-q", ...(filter ? ["--filter", filter] : [])];
    return (await this.run(`list the engine's ${kind}s`, args, signal)).split("\n").filter(Boolean);
  }

  async inspect(kind: "container" | "volume", names: string[], signal: AbortSignal): Promise<Table[]> {
    if (names.length === 0) return [];
    const json = await this.run(`inspect the stack's ${kind}s`, [kind, "inspect", ...names], signal);
    return listOf(JSON.parse(json)).map(tableOf);
  }

  async containers(filter: string, signal: AbortSignal): Promise<Table[]> {
    return this.inspect("container", await this.list("container", filter, signal), signal);
  }

  /** Fails unless the engine is on this machine and is compose's too. `variables` are the ones that compose sees. */
  async localSocket(variables: Record<string, string | undefined>, signal: AbortSignal): Promise<string> {
    const key = this.name === "docker" ? "DOCKER_HOST" : "CONTAINER_HOST";
    const named = this.stack.env[key] ?? process.env[key];
    const choosesEngine = /^(-H|-c$|--host|--context|(DOCKER|CONTAINER)_(HOST|CONTEXT)=)/;
    if (variables[key] !== named || this.stack.target.command.some((word) => choosesEngine.test(word))) {
      const message = `the compose command or .env chooses an engine, which "${this.name}" would not find; set ${key} in the instance's env instead`;
      throw new HostlerError("unsupported", message);
    }
    const current = ["context", "inspect", "--format", "{{.Endpoints.docker.Host}}"];
    const host =
      named ||
      (this.name === "docker" ? (await this.run("find the engine", current, signal)).trim() : "unix:///run/podman");
    if (host.startsWith("unix://")) return follow(host.slice("unix://".length));
    const message = `the stack's engine is reached by ${host.replace(/:.*/s, "")}, so its data may be on another machine; run the agent beside it, and use its unix:// socket`;
    throw new HostlerError("unsupported", message);
  }
}
