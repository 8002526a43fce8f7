// The E2B door: its REST API, the API that E2B has inside each sandbox, and the way to a sandbox's ports.
import { type IncomingMessage, type ServerResponse, STATUS_CODES } from "node:http";
import type { Duplex } from "node:stream";
import type { Exchange } from "../../http/front.js";
import { HostlerError } from "../../wire/errors.js";
import { enterByToken, Signatures } from "./access.js";
import type { Backend, PortTarget } from "./backend.js";
import { Call } from "./call.js";
import { type Method, serveConnect } from "./envd/connect.js";
import { filesystemMethods } from "./envd/filesystem.js";
import { processMethods } from "./envd/processes.js";
import { serveFiles } from "./envd/transfer.js";
import { envdStatus, notOffered } from "./failures.js";
import { admitToPort, ENVD_PORT, targetOf } from "./ports.js";
import { REST_PATH, serveRest } from "./rest/rest.js";
import { stateOf } from "./views.js";

const CONNECT_PATH = /^\/(process\.Process|filesystem\.Filesystem)\//;
const FILES_PATH = /^\/files(\?|$)/;
const METHODS = new Map<string, Method>([
  ...Object.entries(processMethods).map(([name, method]) => [`/process.Process/${name}`, method] as const),
  ...Object.entries(filesystemMethods).map(([name, method]) => [`/filesystem.Filesystem/${name}`, method] as const),
]);

/** Ask it before anything else on a listener: a request for a sandbox's port may have any path. */
export class E2bDoor {
  readonly #signatures: Signatures;

  constructor(private readonly backend: Backend) {
    this.#signatures = new Signatures(backend);
  }

  /** Says whether the request is its own. */
  serve(...exchange: Exchange): boolean {
    const [request, response] = exchange as [IncomingMessage, ServerResponse];
    const { url = "" } = request;
    const target = targetOf(this.backend, request);
    if (!target && ![REST_PATH, CONNECT_PATH, FILES_PATH].some((pattern) => pattern.test(url))) return false;
    const call = new Call(this.backend, request, response);
    this.#route(call, target).catch((error: unknown) => call.fail(error, envdStatus));
    return true;
  }

  /** Says whether it has taken the connection over. */
  upgrade(request: IncomingMessage, socket: Duplex): boolean {
    const target = targetOf(this.backend, request);
    if (!target || target.port === ENVD_PORT) return false;
    socket.on("error", () => {});
    admitToPort(this.backend, target, request)
      .then((admitted) => this.backend.forwardUpgrade(admitted, request, socket))
      .catch((thrown: unknown) => {
        const status = envdStatus(HostlerError.from(thrown));
        socket.end(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nconnection: close\r\n\r\n`, () => socket.destroy());
      });
    return true;
  }

  async #route(call: Call, target: PortTarget | undefined): Promise<void> {
    const { backend, path, request, response } = call;
    if (target && target.port !== ENVD_PORT)
      return backend.forward(await admitToPort(backend, target, request), request, response);
    if (CONNECT_PATH.test(path)) return serveConnect(call, target?.id, METHODS.get(path));
    if (FILES_PATH.test(path)) return serveFiles(call, target?.id, this.#signatures);
    if (!target) return serveRest(call);
    const { sandbox } = await enterByToken(backend, target.id, call.header("x-access-token"));
    if (path !== "/health") throw notOffered(`${path.slice(0, 100)} of a sandbox`, "docs/e2b.md lists what it does");
    if (stateOf(sandbox) === "running") return call.reply(204);
    throw new HostlerError("sandbox_not_running", `the sandbox is ${sandbox.status}`);
  }
}
