// What one MCP server has made, which is all that it can reach.
import type { Hostler } from "../../sdk/hostler.js";
import type { Sandbox } from "../../sdk/sandbox.js";
import type { CreateOptions } from "../../sdk/types/sandbox.js";
import { HostlerError } from "../../wire/errors.js";

/** Its value is the session's id. Forks inherit it, and by it another process can find what a killed server left. */
const LABEL = "hostler.mcp";

export interface SessionSettings {
  id: string;
  hostler: Hostler;
  /** The user's choices for every sandbox. */
  defaults: CreateOptions;
  /** Of sandboxes at a time, and of snapshots. */
  most: number;
}

export class Session {
  readonly #sandboxes = new Map<string, Sandbox>();
  readonly #snapshots = new Set<string>();
  #snapshotsBegun = 0;
  #snapshotsRefused = 0;
  #beingMade = 0;

  constructor(private readonly settings: SessionSettings) {}

  get snapshots(): string[] {
    return [...this.#snapshots];
  }

  get(id: string): Sandbox {
    const sandbox = this.#sandboxes.get(id);
    if (sandbox) return sandbox;
    throw new HostlerError("sandbox_not_found", `this server has no sandbox ${JSON.stringify(id)}; see list_sandboxes`);
  }

  /** It also forgets those that were removed in another way. */
  async list(signal: AbortSignal): Promise<Sandbox[]> {
    const before = [...this.#sandboxes.keys()];
    const listed = (await this.settings.hostler.list({ signal })).filter(({ id }) => this.#sandboxes.has(id));
    for (const id of before) if (!listed.some((sandbox) => sandbox.id === id)) this.#sandboxes.delete(id);
    return listed;
  }

  create(
    wish: { image?: string; snapshot?: string; env?: Record<string, string> },
    signal: AbortSignal,
  ): Promise<Sandbox[]> {
    const { id, hostler, defaults } = this.settings;
    const { image, snapshot } = wish;
    if (image && snapshot) throw new HostlerError("invalid_request", "give image or snapshot, not both");
    if (snapshot && !this.#snapshots.has(snapshot))
      throw new HostlerError(
        "template_not_found",
        `this server took no snapshot ${JSON.stringify(snapshot)}; see list_sandboxes`,
      );
    const source =
      image || snapshot ? { image, template: snapshot } : defaults.image || defaults.template ? {} : { image: "base" };
    const [env, labels] = [
      { ...defaults.env, ...wish.env },
      { ...defaults.labels, [LABEL]: id },
    ];
    return this.#add(1, signal, async () => [await hostler.create({ ...defaults, ...source, env, labels, signal })]);
  }

  fork(id: string, count: number, signal: AbortSignal): Promise<Sandbox[]> {
    const original = this.get(id);
    return this.#add(count, signal, () => original.fork(count, { signal }));
  }

  async snapshot(id: string, signal: AbortSignal): Promise<string> {
    const [sandbox, { most }] = [this.get(id), this.settings];
    if (this.#snapshotsBegun - this.#snapshotsRefused >= most)
      throw new HostlerError(
        "limit_exceeded",
        `this server keeps at most ${most} snapshots; use fork_sandbox, or ask the user to raise --max`,
      );
    const name = `${snapshotPrefix(this.settings.id)}${++this.#snapshotsBegun}`;
    await sandbox.snapshot(name, { signal }).catch((error: unknown) => {
      // The agent finishes one whose caller has left.
      if (!signal.aborted) this.#snapshotsRefused++;
      throw error;
    });
    this.#snapshots.add(name);
    return name;
  }

  async destroy(id: string, signal: AbortSignal): Promise<void> {
    await this.settings.hostler.rpc.sandboxes.destroy({ sandbox: this.get(id).id, quick: true }, { signal });
    this.#sandboxes.delete(id);
  }

  async #add(count: number, signal: AbortSignal, make: () => Promise<Sandbox[]>): Promise<Sandbox[]> {
    const { most } = this.settings;
    const isTooMany = (): boolean => this.#sandboxes.size + this.#beingMade + count > most;
    if (isTooMany()) await this.list(signal);
    if (isTooMany())
      throw new HostlerError(
        "limit_exceeded",
        `this server keeps at most ${most} sandboxes; destroy some, or ask the user to raise --max`,
      );
    this.#beingMade += count;
    try {
      const made = await make();
      for (const sandbox of made) this.#sandboxes.set(sandbox.id, sandbox);
      return made;
    } finally {
      this.#beingMade -= count;
    }
  }
}

function snapshotPrefix(session: string): string {
  return `mcp-${session}-`;
}

/** It asks the agent, and so also finds what was made for a call that never got its answer. */
export async function removeSession(hostler: Hostler, session: string): Promise<void> {
  const sandboxes = (await hostler.list()).filter(({ info }) => info.labels[LABEL] === session);
  await Promise.all(sandboxes.map(({ id }) => hostler.rpc.sandboxes.destroy({ sandbox: id, quick: true })));
  const snapshots = (await hostler.templates.list()).filter(({ name }) => name.startsWith(snapshotPrefix(session)));
  await Promise.all(snapshots.map(({ name }) => hostler.templates.remove(name)));
}
