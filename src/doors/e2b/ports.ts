// Requests for a port of a sandbox, by the name that `getHost` gives or by the SDK's two headers.
import type { IncomingMessage } from "node:http";
import { isIP } from "node:net";
import { HostlerError } from "../../wire/errors.js";
import { requirePort } from "../../wire/network.js";
import { isSameSecret } from "../../wire/same-secret.js";
import { lookUp, tokenOf } from "./access.js";
import type { Backend, PortTarget } from "./backend.js";
import { headerOf, hostOf } from "./call.js";
import { hasPublicPorts } from "./settings.js";

/** The port at which E2B has the guest's own API. */
export const ENVD_PORT = 49983;
const TRAFFIC_TOKEN = "e2b-traffic-access-token";

function withoutPort(host: string): string {
  return host.replace(/:\d+$/, "");
}

/** No name can go before an address, but names under `localhost` need no DNS. */
export function domainFor({ domain }: Backend, request: IncomingMessage): string {
  if (domain) return domain;
  const host = hostOf(request);
  const name = withoutPort(host);
  return name === "" || isIP(name.replace(/^\[|\]$/g, "")) ? `localhost${host.slice(name.length)}` : host;
}

/** The sandbox and the port that a request names, if it does. */
export function targetOf({ domain = "" }: Backend, request: IncomingMessage): PortTarget | undefined {
  const [, port, id = "", rest] = /^(\d{1,5})-([\w-]+)\.(.+)$/.exec(withoutPort(hostOf(request))) ?? [];
  // The listener's own name may have this form too, as 10-0-0-5.example.net does.
  if (port && (/^[0-9a-f]{12}$/.test(id) || rest === "localhost" || rest === withoutPort(domain)))
    return { id, port: Number(port) };
  const named = headerOf(request, "e2b-sandbox-id");
  return named ? { id: named, port: Number(headerOf(request, "e2b-sandbox-port") ?? ENVD_PORT) } : undefined;
}

export async function admitToPort(
  backend: Backend,
  { id, port }: PortTarget,
  request: IncomingMessage,
): Promise<PortTarget> {
  requirePort(port);
  const { sandbox } = await lookUp(backend, id);
  if (!hasPublicPorts(sandbox) && !isSameSecret(headerOf(request, TRAFFIC_TOKEN), tokenOf(backend, "traffic", sandbox)))
    throw new HostlerError(
      "forbidden",
      `this sandbox's ports are private; send its trafficAccessToken as ${TRAFFIC_TOKEN}`,
    );
  delete request.headers[TRAFFIC_TOKEN];
  const { status, lifetime } = sandbox;
  if (status === "stopped" || status === "error" || (status === "paused" && !lifetime?.autoResume))
    throw new HostlerError(
      "sandbox_not_running",
      `the sandbox "${sandbox.id}" is not running; Sandbox.connect resumes it`,
    );
  return { id: sandbox.id, port };
}
