// What each of Corrosion's requests does. Each resolves with the fields of its reply.

import type { Grant } from "../../core/authority/authority.js";
import { HOST, type Target } from "../../core/authority/policy.js";
import type { Principal } from "../../core/authority/principal.js";
import { backUp } from "../../core/data/back-up.js";
import { shortId } from "../../core/data/backup.js";
import type { Data } from "../../core/data/data.js";
import { rcon, restart, sendLine, start, stop } from "../../core/instances/commands.js";
import { withFiles } from "../../core/instances/files.js";
import { installOxide, steamUpdate } from "../../core/instances/maintenance.js";
import type { Core } from "../../core/parts.js";
import { manageFiles } from "../../files/manager.js";
import type { Prober } from "../../host/prober.js";
import type { Updater } from "../../update/updater.js";
import { type Action, fileAction } from "../../wire/actions.js";
import { deadlineError } from "../../wire/deadline.js";
import { excerpt, HostlerError } from "../../wire/errors.js";
import { type Share, withShare } from "../../wire/share.js";
import { agentFacts, wireState } from "./reports.js";

const PANEL: Principal = { is: "remote", door: "nats" };
const RCON_MS = 60_000;
const FILES_MS = 600_000;

type Funcs = Record<string, [Action, (grant: Grant) => object | Promise<object>]>;

function textField(request: unknown, name: string): string {
  const value = (request as Record<string, unknown> | null)?.[name];
  if (typeof value === "string") return value;
  throw new HostlerError("invalid_request", `the request needs "${name}", as text`);
}

function dispatch(core: Core, target: Target, request: unknown, funcs: Funcs): object | Promise<object> {
  const func = textField(request, "func");
  const chosen = Object.hasOwn(funcs, func) ? funcs[func] : undefined;
  if (chosen) return chosen[1](core.authority.authorise(PANEL, chosen[0], target));
  const message = `unknown func ${excerpt(func)}; supported: ${Object.keys(funcs).join(", ")}`;
  throw new HostlerError("unsupported", message);
}

export function hostCommand(
  core: Core,
  request: unknown,
  prober: Prober,
  snapshot: () => Promise<object>,
  updater: Updater,
): object | Promise<object> {
  return dispatch(core, HOST, request, {
    ping: ["identify", agentFacts],
    probe: ["inspect-host", async () => ({ report: await prober.run() })],
    sysinfo: ["inspect-host", async () => ({ snapshot: await snapshot() })],
    update: [
      "submit",
      async () => {
        const url = Object.hasOwn(request as object, "url") ? textField(request, "url") : undefined;
        const { version } = await updater.begin(PANEL, { url });
        return { message: `version ${version} is verified and staged; relaunching` };
      },
    ],
  });
}

export function instanceCommand(request: unknown, data: Data, id: string): object | Promise<object> {
  const instance = data.instances.get(id);
  const status = (): object => ({
    instance_id: instance.id,
    ...wireState(instance),
    uptime_seconds: instance.uptimeSeconds,
  });
  const command = (): string => textField(request, "command");
  return dispatch(data.core, { kind: "instance", id }, request, {
    start: ["start-stop", () => start(instance, PANEL).then(status)],
    stop: ["start-stop", () => stop(instance, PANEL).then(status)],
    restart: ["start-stop", () => restart(instance, PANEL).then(status)],
    status: ["describe", status],
    rcon: ["console", async () => ({ output: await rcon(instance, command(), AbortSignal.timeout(RCON_MS)) })],
    console: ["console", () => sendLine(instance, command(), AbortSignal.timeout(RCON_MS)).then(status)],
    steam_update: ["game-update", async (grant) => ({ message: await steamUpdate(instance, grant, () => {}) })],
    oxide_install: ["game-update", (grant) => installOxide(instance, grant).then(status)],
    backup: [
      "back-up",
      async () => {
        const { backups, failures } = await backUp(data, PANEL, instance, {});
        if (failures.length > 0) throw new HostlerError("internal_error", failures.join("; "));
        return { backups: backups.map((backup) => ({ id: shortId(backup), storage: backup.foundOn })) };
      },
    ],
  });
}

export async function fileCommand(
  request: unknown,
  { core, instances }: Data,
  id: string,
  share: Share,
): Promise<object> {
  const grant = core.authority.authorise(PANEL, fileAction(request), { kind: "instance", id });
  const ending = new AbortController();
  const signal = withShare(ending.signal, share);
  const timer = setTimeout(() => ending.abort(deadlineError({ ms: FILES_MS, waitingFor: "the files" })), FILES_MS);
  share.onRefused((error) => ending.abort(error));
  try {
    return {
      data: (await withFiles(instances.get(id), grant, signal, (files) => manageFiles(files, request, signal))) ?? null,
    };
  } finally {
    clearTimeout(timer);
  }
}
