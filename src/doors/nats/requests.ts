// What each of Corrosion's requests does. Each resolves with the fields of its reply.

import { backUp } from "../../core/data/back-up.js";
import { shortId } from "../../core/data/backup.js";
import type { Data } from "../../core/data/data.js";
import type { Caller } from "../../core/gate.js";
import { rcon, restart, sendLine, start, stop } from "../../core/instances/commands.js";
import { withFiles } from "../../core/instances/files.js";
import type { Instance } from "../../core/instances/instance.js";
import { installOxide, steamUpdate } from "../../core/instances/maintenance.js";
import { manageFiles } from "../../files/manager.js";
import type { Prober } from "../../host/prober.js";
import type { Updater } from "../../update/updater.js";
import { deadlineError } from "../../wire/deadline.js";
import { excerpt, HostlerError } from "../../wire/errors.js";
import { type Share, withShare } from "../../wire/share.js";
import { agentFacts, wireState } from "./reports.js";

const PANEL: Caller = { door: "nats", local: false };
const RCON_MS = 60_000;
const FILES_MS = 600_000;

type Funcs = Record<string, () => object | Promise<object>>;

function textField(request: unknown, name: string): string {
  const value = (request as Record<string, unknown> | null)?.[name];
  if (typeof value === "string") return value;
  throw new HostlerError("invalid_request", `the request needs "${name}", as text`);
}

function dispatch(request: unknown, funcs: Funcs): object | Promise<object> {
  const func = textField(request, "func");
  const chosen = Object.hasOwn(funcs, func) ? funcs[func] : undefined;
  if (chosen) return chosen();
  const message = `unknown func ${excerpt(func)}; supported: ${Object.keys(funcs).join(", ")}`;
  throw new HostlerError("unsupported", message);
}

export function hostCommand(
  request: unknown,
  prober: Prober,
  snapshot: () => Promise<object>,
  updater: Updater,
): object | Promise<object> {
  return dispatch(request, {
    ping: agentFacts,
    probe: async () => ({ report: await prober.run() }),
    sysinfo: async () => ({ snapshot: await snapshot() }),
    update: async () => {
      const url = Object.hasOwn(request as object, "url") ? textField(request, "url") : undefined;
      const { version } = await updater.begin(PANEL, { url });
      return { message: `version ${version} is verified and staged; relaunching` };
    },
  });
}

export function instanceCommand(request: unknown, data: Data, id: string): object | Promise<object> {
  const instance = data.instances.get(id);
  const inside = (): Instance => data.instances.reach(id, PANEL);
  const status = (): object => ({
    instance_id: instance.id,
    ...wireState(instance),
    uptime_seconds: instance.uptimeSeconds,
  });
  const command = (): string => textField(request, "command");
  return dispatch(request, {
    start: () => start(instance, PANEL).then(status),
    stop: () => stop(instance, PANEL).then(status),
    restart: () => restart(instance, PANEL).then(status),
    status,
    rcon: async () => ({ output: await rcon(inside(), command(), AbortSignal.timeout(RCON_MS)) }),
    console: () => sendLine(inside(), command(), AbortSignal.timeout(RCON_MS)).then(status),
    steam_update: async () => ({ message: await steamUpdate(inside(), PANEL, () => {}) }),
    oxide_install: () => installOxide(inside(), PANEL).then(status),
    backup: async () => {
      const { backups, failures } = await backUp(data, PANEL, instance, {});
      if (failures.length > 0) throw new HostlerError("internal_error", failures.join("; "));
      return { backups: backups.map((backup) => ({ id: shortId(backup), storage: backup.foundOn })) };
    },
  });
}

export async function fileCommand(request: unknown, { instances }: Data, id: string, share: Share): Promise<object> {
  const instance = instances.reach(id, PANEL);
  const ending = new AbortController();
  const signal = withShare(ending.signal, share);
  const timer = setTimeout(() => ending.abort(deadlineError({ ms: FILES_MS, waitingFor: "the files" })), FILES_MS);
  share.onRefused((error) => ending.abort(error));
  try {
    return { data: (await withFiles(instance, signal, (files) => manageFiles(files, request, signal))) ?? null };
  } finally {
    clearTimeout(timer);
  }
}
