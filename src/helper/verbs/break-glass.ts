import { existsSync, realpathSync, statSync } from "node:fs";
import { isIP } from "node:net";
import { syncPath } from "../../linux/durable.js";
import { makeFoldersSync } from "../../linux/folders.js";
import { requireTools } from "../../linux/packages.js";
import { formatAddress } from "../../wire/address.js";
import { type BreakGlassStatus, noConsent, type Terms } from "../../wire/break-glass.js";
import { HostlerError } from "../../wire/errors.js";
import { parsePublicKey } from "../../wire/minisign.js";
import { endGrant, openGrant, settleGrant } from "../break-glass/grants.js";
import { Register } from "../break-glass/register.js";
import type { Caller, Request } from "../request.js";
import { inTurn } from "../root-files.js";

type Action = (register: Register, request: Request) => Promise<void>;

/** An agent that has been taken over must not be able to consent, nor to throw out whoever comes to mend that. */
const OPEN_TO_SUDO = ["open", "settle"];

const actions: Record<string, Action> = {
  consent: async (register, request) => {
    const terms = requireTerms(request.terms);
    const { givenAt, ...earlier } = register.consent.read() ?? {};
    if (JSON.stringify(earlier) === JSON.stringify(terms)) return;
    await endGrant(register, { actor: "owner", outcome: "closed", detail: "the terms of consent were changed" });
    const detail = `for jobs signed by ${terms.operatorKey}, on ${formatAddress(terms.listen)}`;
    register.note({ actor: "owner", outcome: "consented", detail });
    register.put(register.consent, { ...terms, givenAt: new Date().toISOString() });
  },
  revoke: async (register, { keepOpen }) => {
    register.withdraw(register.consent, { actor: "owner", outcome: "revoked", detail: "" });
    await syncPath(register.folder);
    if (keepOpen !== true)
      await endGrant(register, { actor: "owner", outcome: "closed", detail: "consent was revoked" });
  },
  close: (register) => endGrant(register, { actor: "owner", outcome: "closed", detail: "" }),
  open: (register, { job, signature }) => openGrant(register, Buffer.from(`${job}`, "base64"), `${signature}`),
  settle: settleGrant,
};

export async function breakGlass(request: Request, caller: Caller): Promise<BreakGlassStatus> {
  const name = `${request.action}`;
  const action = Object.hasOwn(actions, name) ? actions[name] : undefined;
  if (!action)
    throw new HostlerError("invalid_request", `the action must be one of ${Object.keys(actions).join(", ")}`);
  if (!caller.isRoot && !OPEN_TO_SUDO.includes(name))
    throw new HostlerError("forbidden", `only root may ${name}; run "sudo hostler break-glass ${name}"`);
  const register = new Register(caller.isRoot ? folderOfHome(request.home) : Register.folderFor("", caller.uid));
  if (name === "consent") {
    requireTools("break-glass", ["sshd", "ssh-keygen", "setpriv"]);
    makeFoldersSync(register.folder);
  }
  if (existsSync(register.folder)) await inTurn(register.at("lock"), () => action(register, request));
  else if (name === "open") throw noConsent();
  return register.status();
}

function folderOfHome(given: unknown): string {
  const home = realpathSync(`${given}`);
  const { uid, mode } = statSync(home);
  if (uid === 0 && ((mode & 0o022) !== 0 || /["\\\p{Cc}]/u.test(home))) {
    const needs = "a home that only root can write to, with no quote, backslash or line break in its path";
    throw new HostlerError("forbidden", `break-glass needs ${needs}; ${home} is not one`);
  }
  return Register.folderFor(home, uid);
}

function requireTerms(given: unknown): Terms {
  const { hostId = "", operatorKey = "", listen } = (given ?? {}) as Partial<Terms>;
  const { host = "", port = -1 } = listen ?? {};
  parsePublicKey(operatorKey);
  if (/^[\w-]{1,128}$/.test(hostId) && isIP(host) && Number.isInteger(port) && port >= 0 && port <= 0xffff)
    return { hostId, operatorKey, listen: { host, port } };
  throw new HostlerError("invalid_request", "consent needs the host's id, and an IP address and port to listen on");
}
