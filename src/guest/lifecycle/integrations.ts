import { lstat, opendir, readFile } from "node:fs/promises";
import { within } from "../../wire/deadline.js";
import { messageOf } from "../../wire/errors.js";
import type { IntegrationReport } from "../../wire/lifecycle.js";
import { HOOKS_MS } from "../../wire/lifecycle-times.js";
import { limits } from "../../wire/limits.js";
import type { Defaults } from "../defaults.js";
import type { Children } from "../exec/children.js";
import { makeDirectory } from "../files/changes.js";
import { replaceFile } from "../identity.js";
import { HealthWatch, timestamp } from "./health.js";
import { type Hook, startHook } from "./hooks.js";
import { type Integration, type Manifests, readManifests } from "./manifests.js";

const ONE_HOOK_MS = 30_000;
/** A status request waits this long for a first result, which is well inside a client's ten seconds. */
const FIRST_RESULT_MS = 3000;

export interface CheckpointOutcome {
  /** Why, by name. */
  failed: Map<string, string>;
  /** Those of them that are critical. */
  blocking: string[];
}

function folderOf({ name }: Integration): string {
  return `/data/integrations/${name}`;
}

/** The programs in this guest that asked to be told before it sleeps and after it wakes. */
export class Integrations {
  /** By the whole of an entry, so that one that is edited starts afresh. */
  readonly #watches = new Map<string, HealthWatch>();
  /** Since the last wake, whether each one's checkpoint worked. */
  readonly #checkpointed = new Map<string, boolean>();
  readonly #failures = new Map<string, string>();
  #resting = false;

  constructor(
    private readonly children: Children,
    private readonly defaults: Defaults,
  ) {}

  /** Reads the manifests as they are now, and starts or stops health checks to match. */
  load(): Manifests {
    const manifests = readManifests();
    const watched = this.#resting ? [] : manifests.integrations.filter(({ health_cmd }) => health_cmd);
    const wanted = new Map(watched.map((integration) => [JSON.stringify(integration), integration]));
    for (const [key, watch] of this.#watches) if (!wanted.has(key) && this.#watches.delete(key)) watch.stop();
    for (const [key, each] of wanted) {
      const check = (): Hook => this.#start(each, each.health_cmd ?? "", (each.health_timeout_secs || 10) * 1000);
      if (!this.#watches.has(key)) this.#watches.set(key, new HealthWatch(check, each.health_interval_secs));
    }
    return manifests;
  }

  /** With no names, all of them. A manifest that cannot be used then fails too, under its path. */
  async checkpoint(names: string[]): Promise<CheckpointOutcome> {
    const { integrations, problems } = this.load();
    const unknown = names.filter((name) => !integrations.some((known) => known.name === name));
    const failed = new Map(unknown.map((name) => [name, "no manifest declares it"]));
    for (const [path, problem] of names.length === 0 ? problems : []) failed.set(path, problem);
    const chosen = integrations.filter(({ name }) => names.length === 0 || names.includes(name));
    const end = performance.now() + HOOKS_MS;
    for (const integration of chosen) {
      const { name, checkpoint_cmd: line } = integration;
      const problem = line ? await this.#run(integration, line, end) : undefined;
      this.#checkpointed.set(name, problem === undefined);
      this.#note(name, problem && `checkpoint: ${problem}`);
      if (problem) failed.set(name, problem);
      else if (line) replaceFile(`${folderOf(integration)}/checkpoint`, `${timestamp()}\n`);
    }
    return {
      failed,
      blocking: chosen.filter(({ name, critical }) => critical && failed.has(name)).map(({ name }) => name),
    };
  }

  rest(): void {
    this.#resting = true;
    this.load();
  }

  /** Whether all went well. One whose checkpoint failed is left alone, since what it saved before is stale. */
  async restore(checkpointedOnly: boolean): Promise<boolean> {
    const end = performance.now() + HOOKS_MS;
    let success = true;
    for (const integration of readManifests().integrations) {
      const { name, restore_cmd: line } = integration;
      if (!line || !(this.#checkpointed.get(name) ?? !checkpointedOnly)) continue;
      const problem = await this.#run(integration, line, end);
      this.#note(name, problem && `restore: ${problem}`);
      success &&= problem === undefined;
    }
    this.#checkpointed.clear();
    this.#resting = false;
    this.load();
    return success;
  }

  async report(): Promise<IntegrationReport[]> {
    const { integrations, problems } = this.load();
    const awaited = [...this.#watches.values()].filter(({ latest }) => !latest).map(({ settled }) => settled);
    await within({ ms: FIRST_RESULT_MS, waitingFor: "health checks" }, Promise.all(awaited)).catch(() => {});
    const blank = { last_checkpoint_at: null, state_size_bytes: 0, health: null };
    return [
      ...(await Promise.all(integrations.map((integration) => this.#describe(integration)))),
      ...[...problems].map(([name, error]) => ({ name, status: { error }, ...blank })),
    ];
  }

  async #describe(integration: Integration): Promise<IntegrationReport> {
    const { name } = integration;
    const health = this.#watches.get(JSON.stringify(integration))?.latest ?? null;
    const error = this.#failures.get(name) ?? (health?.healthy === false ? health.detail : undefined);
    const paused = this.#resting || this.#checkpointed.get(name);
    return {
      name,
      status: error !== undefined ? { error } : paused ? "paused" : health ? "active" : "pending",
      last_checkpoint_at: await readMarker(`${folderOf(integration)}/checkpoint`).catch(() => null),
      state_size_bytes: await sizeOf(`${folderOf(integration)}/state`, { left: limits.listedEntries }),
      health,
    };
  }

  async #run(integration: Integration, line: string, end: number): Promise<string | undefined> {
    const left = end - performance.now();
    if (left <= 0) return `the commands before it used up the ${HOOKS_MS / 1000} s that all of them have`;
    try {
      await makeDirectory(`${folderOf(integration)}/state`, this.defaults.account());
    } catch (error) {
      return messageOf(error);
    }
    return this.#start(integration, line, Math.min(ONE_HOOK_MS, left)).outcome;
  }

  #start(integration: Integration, line: string, timeoutMs: number): Hook {
    const env = [`INTEGRATION_NAME=${integration.name}`, `INTEGRATION_STATE_DIR=${folderOf(integration)}/state`];
    return startHook(this.children, line, env, timeoutMs);
  }

  #note(name: string, failure: string | undefined): void {
    if (failure) this.#failures.set(name, failure);
    else this.#failures.delete(name);
  }
}

async function readMarker(path: string): Promise<string | null> {
  const stats = await lstat(path);
  return stats.isFile() && stats.size <= 64 ? (await readFile(path, "utf8")).trim() : null;
}

async function sizeOf(path: string, budget: { left: number }): Promise<number> {
  const stats = await lstat(path).catch(() => undefined);
  if (!stats?.isDirectory()) return stats?.size ?? 0;
  let sum = 0;
  for await (const { name } of await opendir(path).catch(() => [])) {
    if (budget.left-- <= 0) break;
    sum += await sizeOf(`${path}/${name}`, budget);
  }
  return sum;
}
