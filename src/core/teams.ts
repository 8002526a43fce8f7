// Keeps the teams of a hub apart on one host. Each finds only its own workloads, and has its own names for sandboxes,
// templates, volumes and tenants. Images are the host's, and shared.
import { HostlerError } from "../wire/errors.js";
import { limits } from "../wire/limits.js";
import { splitName, TEAM_MARK } from "../wire/teams.js";
import type { Principal } from "./authority/principal.js";
import type { Core } from "./parts.js";
import { noSuchSandbox } from "./registry.js";
import type { SandboxRequest } from "./spec.js";
import { noSuchTemplate } from "./template.js";

/** The parts of a request for a sandbox that name something. */
type Naming = Required<Pick<SandboxRequest, "id" | "name" | "tenant" | "image" | "template" | "mounts">>;

/** With the mark in it, a name could pass for another team's. */
export function requireUnmarked(name: string): void {
  if (splitName(name).team)
    throw new HostlerError("invalid_request", `a name that comes through a hub cannot have "${TEAM_MARK}" in it`);
}

export class TeamView {
  /** Empty for the host's own. */
  readonly #team: string;

  constructor(
    private readonly core: Core,
    caller: Principal,
  ) {
    this.#team = caller.team ?? "";
  }

  get isHostsOwn(): boolean {
    return this.#team === "";
  }

  /** A name as the host stores it. */
  stored(name: string): string {
    requireUnmarked(name);
    return name && this.#team ? this.#team + TEAM_MARK + name : name;
  }

  owns(stored: string): boolean {
    return splitName(stored).team === this.#team;
  }

  sees(id: string): boolean {
    const record = this.core.registry.find(id)?.record;
    return record ? (record.team ?? "") === this.#team : this.isHostsOwn;
  }

  idOf(reference: string): string {
    const { registry } = this.core;
    const id = registry.find(reference) && this.sees(reference) ? reference : registry.idOf(this.stored(reference));
    if (this.sees(id)) return id;
    throw noSuchSandbox(reference);
  }

  /** Before templates or volumes of those names are made, if they are not there. */
  requireRoom(kind: "templates" | "volumes", names: string[]): void {
    if (this.isHostsOwn || names.length === 0) return;
    const [{ templates, volumes }, wanted] = [this.core, names.map((name) => this.stored(name))];
    const present = (kind === "templates" ? templates.all() : volumes.list()).map(({ name }) => name);
    if (new Set([...present.filter((name) => this.owns(name)), ...wanted]).size <= limits.teamAssets) return;
    throw new HostlerError(
      "limit_exceeded",
      `a team has at most ${limits.teamAssets} ${kind} on one host; remove some`,
    );
  }

  /** Checks a request for a sandbox, and gives it with its names as the host stores them. */
  async storedRequest<Request extends Naming>(request: Request): Promise<Request> {
    const { id, name, tenant, image, template, mounts } = request;
    const source = await this.#source(template, image);
    requireUnmarked(id);
    this.requireRoom(
      "volumes",
      mounts.map(({ source }) => source),
    );
    return {
      ...request,
      ...source,
      ...{ name: this.stored(name), tenant: this.stored(tenant) },
      mounts: mounts.map((mount) => ({ ...mount, source: this.stored(mount.source) })),
    };
  }

  /** For a request that has no field for an image, and so cannot reach one that a template of the host's hides. */
  async storedTemplate(name: string): Promise<string> {
    const { template, image } = await this.#source(name, "");
    if (image) throw noSuchTemplate(name);
    return template;
  }

  /** The team's template, or else an image of that name, but never a template of the host's own. */
  async #source(name: string, image: string): Promise<Pick<Naming, "template" | "image">> {
    const [{ templates, images }, template] = [this.core, this.stored(name)];
    if (template === name || templates.get(template)) return { template, image };
    if (!(await images.find(name))) throw noSuchTemplate(name);
    return !image && templates.get(name) ? { template: "", image: name } : { template: name, image };
  }
}
