import { existsSync, realpathSync, rmSync, writeFileSync } from "node:fs";
import { runsSystemd } from "../../linux/init-system.js";
import { runTool } from "../../linux/tool.js";
import { HostlerError, unless } from "../../wire/errors.js";
import type { HelperVerbs } from "../../wire/helper.js";
import { requireTunnelToken, TUNNEL_TOKEN_FILE, TUNNEL_UNIT, TUNNEL_UNIT_FILE } from "../../wire/tunnel.js";
import type { Request } from "../request.js";
import { holds, inTurn, isRootsAlone, replaceFile } from "../root-files.js";
import { tunnelUnit } from "../tunnel-unit.js";

const PROGRAMS = ["/usr/bin/cloudflared", "/usr/local/bin/cloudflared"];
const LOCK = "/run/hostler-tunnel.lock";
/** Exists from a change of the files until the service has been restarted with them. */
const UNAPPLIED = "/run/hostler-tunnel.unapplied";

/** Runs cloudflared as a service of its own, or takes that away. It is safe to repeat. */
export async function tunnel(request: Request): Promise<HelperVerbs["tunnel"]["answer"]> {
  if (!runsSystemd())
    throw new HostlerError("unsupported", "this machine does not run systemd; start cloudflared yourself");
  if (request.action === "remove") return { changed: await inTurn(LOCK, remove) };
  const { action, metricsPort: port, restart } = request;
  if (action !== "run" || typeof port !== "number" || !Number.isInteger(port) || port < 1024 || port > 0xffff)
    throw new HostlerError("invalid_request", "the action must be remove, or run with a port from 1024 to 65535");
  const environment = `TUNNEL_TOKEN=${requireTunnelToken(request.token)}\n`;
  const unit = tunnelUnit(findCloudflared(), port);
  return { changed: await inTurn(LOCK, () => run(unit, environment, restart === true)) };
}

function findCloudflared(): string {
  const found = PROGRAMS.find((path) => isRootsAlone(unless(["ENOENT"], () => realpathSync(path)) ?? path));
  if (found) return found;
  throw new HostlerError(
    "missing_dependency",
    `there is no ${PROGRAMS.join(" or ")} that only root can change; install Cloudflare's cloudflared package`,
  );
}

async function systemctl(...args: string[]): Promise<void> {
  await runTool(["systemctl", ...args], { purpose: `${args[0]} the tunnel's service`, timeoutMs: 50_000 });
}

async function run(unit: string, environment: string, restart: boolean): Promise<boolean> {
  const changed = existsSync(UNAPPLIED) || !holds(TUNNEL_UNIT_FILE, unit) || !holds(TUNNEL_TOKEN_FILE, environment);
  if (changed) {
    writeFileSync(UNAPPLIED, "");
    replaceFile(TUNNEL_TOKEN_FILE, environment, 0o600);
    replaceFile(TUNNEL_UNIT_FILE, unit, 0o644);
    await systemctl("daemon-reload");
  }
  await systemctl("enable", "--no-reload", TUNNEL_UNIT);
  await systemctl(changed || restart ? "restart" : "start", TUNNEL_UNIT);
  rmSync(UNAPPLIED, { force: true });
  return changed;
}

async function remove(): Promise<boolean> {
  const existed = existsSync(TUNNEL_UNIT_FILE);
  if (existed) await systemctl("disable", "--now", TUNNEL_UNIT);
  for (const path of [TUNNEL_TOKEN_FILE, TUNNEL_UNIT_FILE, UNAPPLIED]) rmSync(path, { force: true });
  if (existed) await systemctl("daemon-reload");
  return existed;
}
