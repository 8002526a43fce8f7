// Who may go inside a sandbox. Its tokens are derived and never stored, so any process with the secret can check them.
import { createHash, createHmac } from "node:crypto";
import { setImmediate as nextTurn } from "node:timers/promises";
import { excerpt, HostlerError } from "../../wire/errors.js";
import type { Sandbox } from "../../wire/gen/hostler/v1/sandbox_pb.js";
import { limits } from "../../wire/limits.js";
import { isSameSecret } from "../../wire/same-secret.js";
import type { Api, Backend, Identity } from "./backend.js";

/** About a millisecond's work. */
const CANDIDATES_PER_TURN = 128;
const MOST_LONG_SEARCHES = 16;

export interface Entered {
  api: Api;
  sandbox: Sandbox;
}

/** What a signed URL says. `expiry` is the text that was signed. */
export interface SignedUrl {
  signature: string;
  path: string;
  operation: "read" | "write";
  user: string;
  expiry: string | null;
}

export function tokenOf(backend: Backend, kind: "access" | "traffic", { host, id, createdAtMs }: Identity): string {
  return createHmac("sha256", backend.secret()).update(`e2b/${kind}/${host}/${createdAtMs}/${id}`).digest("hex");
}

/** The caller has yet to show a right to it. */
export async function lookUp(backend: Backend, id: string): Promise<Entered> {
  const api = await backend.forSandbox(id);
  if (api) return { api, sandbox: await api.sandboxes.get({ sandbox: id }) };
  throw new HostlerError("sandbox_not_found", `there is no sandbox ${excerpt(id)}`);
}

export async function enterByToken(
  backend: Backend,
  id: string | undefined,
  token: string | undefined,
): Promise<Entered> {
  const entered = id && token ? await lookUp(backend, id) : undefined;
  if (entered && isSameSecret(token, tokenOf(backend, "access", entered.sandbox))) return entered;
  const message = "this needs the sandbox's E2b-Sandbox-Id and X-Access-Token; Sandbox.connect gets them";
  throw new HostlerError("unauthenticated", message);
}

/** Checks signed URLs. The SDK's name no sandbox, so each candidate's token is tried. */
export class Signatures {
  #longSearches = 0;

  constructor(private readonly backend: Backend) {}

  async enter(url: SignedUrl, named: string | undefined): Promise<Entered> {
    if (url.expiry !== null && !(Number(url.expiry) >= Date.now() / 1000))
      throw new HostlerError("unauthenticated", "signature is already expired");
    const id = named ?? (await this.#search(url))?.id;
    const entered = id === undefined ? undefined : await lookUp(this.backend, id);
    if (entered && this.#fits(url, entered.sandbox)) return entered;
    const advice = "if the sandbox is still there and the URL is unchanged, add &sandbox=ID to it";
    throw new HostlerError("unauthenticated", `the signature is not that of any sandbox; ${advice}`);
  }

  /** Strangers can ask for this, so it neither holds up other work nor piles up. */
  async #search(url: SignedUrl): Promise<Identity | undefined> {
    if (!/^v1_[A-Za-z0-9+/]{43}$/.test(url.signature)) return undefined;
    const fitting = (candidates: Identity[]): Identity | undefined => candidates.find((each) => this.#fits(url, each));
    const likeliest = await this.backend.candidates(CANDIDATES_PER_TURN);
    let found = fitting(likeliest);
    if (found || likeliest.length < CANDIDATES_PER_TURN) return found;
    if (this.#longSearches >= MOST_LONG_SEARCHES)
      throw new HostlerError(
        "capacity_unavailable",
        "too many signed URLs are being checked; add &sandbox=ID to this one",
      );
    this.#longSearches++;
    try {
      const all = await this.backend.candidates(limits.signedUrlCandidates);
      for (let at = 0; !found && at < all.length; at += CANDIDATES_PER_TURN) {
        await nextTurn();
        found = fitting(all.slice(at, at + CANDIDATES_PER_TURN));
      }
      return found;
    } finally {
      this.#longSearches--;
    }
  }

  #fits({ signature, path, operation, user, expiry }: SignedUrl, sandbox: Identity): boolean {
    const signed = [
      path,
      operation,
      user,
      tokenOf(this.backend, "access", sandbox),
      ...(expiry === null ? [] : [expiry]),
    ];
    return isSameSecret(
      signature,
      `v1_${createHash("sha256").update(signed.join(":")).digest("base64").replace(/=+$/, "")}`,
    );
  }
}
