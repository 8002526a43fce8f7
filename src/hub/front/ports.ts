// HTTP and WebSocket to a port in a sandbox. The request goes to its host as it is, and the host's own proxy does the rest.
import type { IncomingMessage, ServerResponse } from "node:http";
import { noSuchSandbox } from "../../core/registry.js";
import { type Dial, forwardRequest, forwardUpgrade, type Router } from "../../http/forward.js";
import { HttpFront } from "../../http/front.js";
import { noSuchPreview, parsePreviewPath, parseProxyPath, previewPageOf } from "../../http/port-paths.js";
import { PREVIEWS } from "../../wire/poll.js";
import type { Call } from "../api/call.js";
import { greetingOf } from "../broker/switchboard.js";
import type { Hub } from "../parts.js";
import type { HostAddress } from "../store/hosts.js";
import { sandboxById } from "../store/workloads.js";

function throughPipe({ switchboard }: Hub, choose: (id: string) => Promise<[HostAddress, greeting: string]>): Dial {
  return async ({ id }, _signal, work) => {
    const pipe = await switchboard.open(...(await choose(id)));
    if (pipe.errored) throw pipe.errored;
    await work(pipe, "host").finally(() => pipe.destroy());
  };
}

export function toSandbox(call: Call): Dial {
  return throughPipe(call.hub, async (reference) => {
    call.require("member", "exec", "reaching a port");
    const { on } = await call.locate(reference);
    return [on, call.greetingFor(on)];
  });
}

/** For a door that has checked the caller's right to that sandbox itself. */
export function toAdmitted(hub: Hub): Dial {
  return throughPipe(hub, async (id) => {
    const sandbox = await sandboxById(hub.database, id);
    if (sandbox) return [sandbox.on, greetingOf(sandbox.on, sandbox.team)];
    throw noSuchSandbox(id);
  });
}

export const proxyRoute: Router = ({ url = "" }) => {
  const { reference, port } = parseProxyPath(url);
  return { id: reference, port, prefix: "", path: url };
};

/** For anybody, and on an origin of its own, so that a sandbox's pages cannot reach the console's. */
export function previewFront(hub: Hub): HttpFront {
  const dial = throughPipe(hub, async (id) => {
    const sandbox = id && (await sandboxById(hub.database, id));
    if (sandbox) return [sandbox.on, PREVIEWS];
    throw noSuchPreview();
  });
  const route: Router = (request) => ({
    ...parsePreviewPath(previewPageOf(request)),
    prefix: "",
    path: request.url ?? "",
  });
  return new HttpFront(
    hub.budget,
    (request, response) => void forwardRequest(dial, route, request as IncomingMessage, response as ServerResponse),
    (request, socket) => {
      void forwardUpgrade(dial, route, request, socket);
      return true;
    },
  );
}
