// The one program that runs as root for an agent that does not. Its caller may be hostile.
import { within } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";
import { HELPER_FORMAT, HELPER_REQUEST_BYTES, type HelperReply, type HelperVerbs } from "../wire/helper.js";
import { parseJson } from "../wire/json.js";
import { formatBytes } from "../wire/limits.js";
import { runWarden, WARDEN_FLAG } from "./break-glass/warden.js";
import { type Caller, identifyCaller, type Request } from "./request.js";
import { breakGlass } from "./verbs/break-glass.js";
import { golden } from "./verbs/golden.js";
import { mount } from "./verbs/mount.js";
import { smart } from "./verbs/smart.js";
import { tunnel } from "./verbs/tunnel.js";
import { unmount } from "./verbs/unmount.js";

type Verbs = {
  [Verb in keyof HelperVerbs]: (request: Request, caller: Caller) => Promise<HelperVerbs[Verb]["answer"]>;
};

const verbs: Verbs = { mount, unmount, smart, golden, tunnel, "break-glass": breakGlass };

const SYSTEM_PATH = "/usr/sbin:/usr/bin:/sbin:/bin";
const REINSTALL = 'if Hostler was upgraded, run "hostler service install" as root';

async function readRequest(): Promise<Request> {
  let bytes = Buffer.alloc(0);
  for await (const chunk of process.stdin) {
    bytes = Buffer.concat([bytes, chunk]);
    if (bytes.length <= HELPER_REQUEST_BYTES) continue;
    throw new HostlerError("limit_exceeded", `the request is over ${formatBytes(HELPER_REQUEST_BYTES)}`);
  }
  const request = parseJson(bytes, "the request") as Request | null;
  if (request?.format === HELPER_FORMAT) return request;
  throw new HostlerError("unsupported", `the helper takes requests of format ${HELPER_FORMAT}; ${REINSTALL}`);
}

async function serve([verb = "", ...extra]: string[]): Promise<unknown> {
  const caller = identifyCaller(process.env);
  if (!caller.isRoot) process.env = { PATH: SYSTEM_PATH };
  process.umask(0o022);
  process.chdir("/");
  // Not a verb: the helper starts itself so, and never through sudo.
  if (verb === WARDEN_FLAG && caller.isRoot) return runWarden(extra.join());
  if (!Object.hasOwn(verbs, verb) || extra.length > 0) {
    const known = Object.keys(verbs).join(", ");
    throw new HostlerError("unsupported", `the helper takes one argument, out of ${known}; ${REINSTALL}`);
  }
  const request = await within({ ms: 10_000, waitingFor: "the request" }, readRequest());
  return verbs[verb as keyof Verbs](request, caller);
}

function finish(reply: HelperReply<unknown>): void {
  process.stdout.write(`${JSON.stringify(reply)}\n`, () => process.exit("error" in reply ? 1 : 0));
}

serve(process.argv.slice(2)).then(
  (answer) => finish({ answer }),
  (error: unknown) => {
    const { code, message } = HostlerError.from(error);
    finish({ error: { code, message } });
  },
);
