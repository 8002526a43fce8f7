// One compose project, or one service of it: the commands that act on it and the ways to look at it.
import type { ComposeLaunch } from "../../core/instances/spec.js";
import { type Container, type Member, parseIds, parseJson, parseTable } from "./listing.js";
import { ask, type Call } from "./programs.js";

export type Target = Omit<ComposeLaunch, "driver">;
export type Engine = "docker" | "podman";
/** Who tells us about the containers: an engine's client, compose's `ps` in one of its formats, or nobody. */
export type Source = Engine | "json" | "table" | "none";

export function isEngine(source: Source): source is Engine {
  return source === "docker" || source === "podman";
}

export class Stack {
  constructor(
    readonly target: Target,
    readonly env: Record<string, string>,
  ) {}

  /** The likelier first. */
  get engines(): [Engine, Engine] {
    return /podman/.test(this.target.command.join(" ")) ? ["podman", "docker"] : ["docker", "podman"];
  }

  compose(purpose: string, args: string[], service = this.target.service): Call {
    const { command, file, project, workdir } = this.target;
    const selection = [...(file ? ["-f", file] : []), ...(project ? ["-p", project] : [])];
    const argv = [...command, ...selection, ...args, ...(service ? [service] : [])];
    // Compose 1 folds its table to fit COLUMNS, and Python holds back what it prints to a pipe.
    const env = { ...this.env };
    if (args[0] === "ps") env.COLUMNS = "4000";
    if (args[0] === "logs") env.PYTHONUNBUFFERED = "1";
    return { argv, cwd: workdir, env, purpose };
  }

  engine(engine: Engine, purpose: string, args: string[]): Call {
    return { argv: [engine, ...args], cwd: "/", env: this.env, purpose };
  }

  /** All of its containers, from the cheapest source that knows them. */
  async discover(signal: AbortSignal): Promise<{ source: Source; containers: Container[] }> {
    const ids = await this.ids(signal);
    for (const source of ids?.length ? this.engines : []) {
      const found = await this.#inspect(source, ids ?? [], signal);
      const { service } = this.target;
      const containers = found?.filter((container) => !service || container.service === service);
      if (containers?.length) return { source, containers };
    }
    for (const source of ids?.length === 0 ? [] : (["json", "table"] as const)) {
      const containers = await this.#list(source, signal);
      if (containers?.length) return { source, containers };
    }
    return { source: "none", containers: [] };
  }

  /** Those that still exist. Undefined when there is no answer, which says nothing about them. */
  async look(source: Source, members: Member[], signal: AbortSignal): Promise<Container[] | undefined> {
    if (source === "none") return undefined;
    const ids = members.map(({ id }) => id);
    return isEngine(source) ? this.#inspect(source, ids, signal) : this.#list(source, signal);
  }

  async ids(signal: AbortSignal): Promise<string[] | undefined> {
    const purpose = "list the containers";
    // podman-compose 1.0 takes neither -a nor a service.
    for (const call of [this.compose(purpose, ["ps", "-a", "-q"]), this.compose(purpose, ["ps", "-q"], "")]) {
      const { code, stdout } = await ask(call, signal);
      if (code !== 0) continue;
      const ids = parseIds(stdout);
      return ids.length > 0 || stdout.trim() === "" ? ids : undefined;
    }
    return undefined;
  }

  async #inspect(engine: Engine, ids: string[], signal: AbortSignal): Promise<Container[] | undefined> {
    const call = this.engine(engine, "inspect the containers", ["container", "inspect", ...ids]);
    const { code, stdout, stderr } = await ask(call, signal);
    const found = parseJson(stdout);
    if (code === 0) return stdout.trim() ? found : undefined;
    // A container is gone only if the engine says so by its id.
    const denials = stderr.split("\n").filter((line) => /no such (container|object)/i.test(line));
    const settled = (id: string): boolean =>
      found?.some((container) => container.id.startsWith(id)) || denials.some((line) => line.includes(id));
    return ids.every(settled) ? found : undefined;
  }

  async #list(format: "json" | "table", signal: AbortSignal): Promise<Container[] | undefined> {
    const args = format === "json" ? ["ps", "-a", "--format", "json"] : ["ps"];
    let answer = await ask(this.compose("list the containers", args), signal);
    // podman-compose shows stopped containers unasked, and refuses -a and a service.
    const plain = format === "json" && answer.code !== 0 && /unrecognized arguments/.test(answer.stderr);
    if (plain) answer = await ask(this.compose("list the containers", ["ps", "--format", "json"], ""), signal);
    if (answer.code !== 0 || /^exit code: [1-9]/m.test(answer.stdout + answer.stderr)) return undefined;
    const containers = format === "json" ? parseJson(answer.stdout) : parseTable(answer.stdout);
    const { service } = this.target;
    return plain && service ? containers?.filter((container) => container.service === service) : containers;
  }
}
