// Who may do what. Every action has a rule, and a rule's checks run in order: the first refusal is the answer.

import { type Action, OWNER_ACTIONS } from "../../wire/actions.js";
import { HostlerError } from "../../wire/errors.js";
import { RIGHTS, type Right } from "../../wire/rights.js";
import { noSuchInstance, noSuchSandbox } from "../registry.js";
import { isTrusted, type Principal } from "./principal.js";

export const ACCESS_LEVELS = ["observe", "operate", "full"] as const;
export type Access = (typeof ACCESS_LEVELS)[number];

export type Resource = "image" | "template" | "volume";

export interface Made {
  /** Made on the machine itself, and not to be had again from anywhere. */
  byOwner?: boolean | undefined;
}

export type Target =
  | { kind: "host" | "workload" | "instance"; id: string }
  /** `changed` is what would be altered or lost. */
  | { kind: Resource; id: string; changed?: Made | undefined }
  /** `id` says what would be done, as the subject of a sentence. `job` is the signed job that does the same. */
  | { kind: "data"; id: string; job: string; confirmed: boolean };

export const HOST: Target = { kind: "host", id: "" };

/** Where a workload came from, as the agent recorded it at its birth. */
export interface Provenance {
  kind: string;
  createdBy?: string;
}

/** What the policy knows of the host. */
export interface Facts {
  remoteAccess: Access;
  remoteRights: readonly Right[];
  /** For a workload, also one that is still being created. */
  find(kind: "workload" | "instance", id: string): Provenance | undefined;
  notFound(target: Target): HostlerError;
  /** The instance that stands on a resource, if any does. */
  holderOf(kind: Resource, name: string): string | undefined;
}

type Check = (principal: Principal, target: Target, facts: Facts, access: Access) => HostlerError | undefined;

export interface Rule {
  checks: Check[];
  /** Any one of these lets a token with a scope ask for it, and in `remote_rights` stands in for a higher level. */
  rights?: readonly Right[];
  /** A guest is refused every other action. */
  forGuests?: true;
  /** Its grant cannot write, and wakes a workload only for a principal who could also use this action on it. */
  readsBeside?: Action;
}

function forbidden(message: string, details: Record<string, string> = {}): HostlerError {
  return new HostlerError("forbidden", message, { details });
}

/** `what` is the subject of a sentence. */
function needs(level: Access, what: string): Check {
  return ({ is }, _target, { remoteAccess }, access) =>
    is !== "remote" || ACCESS_LEVELS.indexOf(access) >= ACCESS_LEVELS.indexOf(level)
      ? undefined
      : forbidden(
          `${what} needs remote_access = "${level}", and this host has "${remoteAccess}"; only its owner can change that`,
        );
}

const operates = needs("operate", "changing anything");

function ownerOnly(what: string): Check {
  return (principal) =>
    isTrusted(principal) ? undefined : forbidden(`${what} is only for callers on the agent's own socket`);
}

/** A server on the host has files and a console, though it has no workload. */
function subjectOf({ kind, id }: Target, facts: Facts): Provenance | undefined {
  return facts.find("instance", id) ?? (kind === "workload" ? facts.find(kind, id) : undefined);
}

/** Whatever is later made under an absent id may be somebody else's. A trusted principal would be allowed that too. */
function existing(find: typeof subjectOf): Check {
  return (principal, target, facts) =>
    isTrusted(principal) || find(target, facts) ? undefined : facts.notFound(target);
}

const exists = existing(subjectOf);
const hasMachine = existing(({ id }, facts) => facts.find("workload", id));

/** For going inside a workload, or changing it. Only a caller's own sandboxes are open to it below `full`. */
const reaches: Check = (principal, target, facts, access) => {
  const subject = principal.is === "remote" ? subjectOf(target, facts) : undefined;
  if (!subject) return undefined;
  const isOwn = subject.kind === "sandbox" && subject.createdBy === principal.door;
  return needs(isOwn ? "operate" : "full", `reaching into the ${subject.kind} "${target.id}"`)(
    principal,
    target,
    facts,
    access,
  );
};

/** An instance holds data, so its disk goes only with its declaration. */
const disposable: Check = ({ is }, { id }, facts) =>
  is === "agent" || facts.find("workload", id)?.kind !== "instance"
    ? undefined
    : forbidden(`"${id}" is an instance, not a sandbox; use "hostler stop ${id}"`);

const unheld: Check = (principal, target, facts, access) => {
  if (isTrusted(principal)) return undefined;
  if (target.kind !== "image" && target.kind !== "template" && target.kind !== "volume") return facts.notFound(target);
  const { kind, id, changed } = target;
  const holder = facts.holderOf(kind, id);
  if (holder)
    return forbidden(
      `the ${kind} "${id}" belongs to the instance "${holder}", and only the machine's owner may touch it; use another name`,
    );
  return changed?.byOwner
    ? needs("full", `changing the owner's ${kind} "${id}"`)(principal, target, facts, access)
    : undefined;
};

const opensOldDisk: Check = (principal, target, facts, access) =>
  needs("full", `starting from the old disk of the instance "${target.id}"`)(principal, target, facts, access);

/** The owner confirms; anybody else brings a signed job. */
const consented: Check = (principal, target, facts) => {
  if (target.kind !== "data") return facts.notFound(target);
  const { id: what, job, confirmed } = target;
  if (!isTrusted(principal)) return forbidden(`${what} needs the operator's signature; see "hostler job new ${job}"`);
  if (confirmed || principal.is === "job") return undefined;
  return forbidden(`${what} cannot be undone; confirm it with --yes`, { confirm: what });
};

const ownerRules = Object.fromEntries(
  Object.entries(OWNER_ACTIONS).map(([action, what]) => [action, { checks: [ownerOnly(what)] }]),
) as Record<keyof typeof OWNER_ACTIONS, Rule>;

export const POLICY: Record<Action, Rule> = {
  ...ownerRules,
  identify: { rights: RIGHTS, checks: [] },
  list: { rights: RIGHTS, checks: [] },
  "inspect-host": { checks: [] },
  // A request whose content decides what it needs. The core asks again once it knows.
  submit: { checks: [] },
  "change-host": { checks: [operates] },
  "update-agent": { checks: [needs("operate", "updating the agent")] },
  "end-agent": { checks: [needs("full", "ending the agent")] },

  describe: { rights: RIGHTS, checks: [exists] },
  view: { rights: ["view", "console", "exec"], checks: [exists], readsBeside: "exec" },
  "read-files": { rights: ["files-read", "files"], checks: [exists, reaches], readsBeside: "write-files" },
  "write-files": { rights: ["files"], checks: [exists, reaches] },
  exec: { rights: ["exec"], checks: [exists, reaches] },
  console: { rights: ["console"], checks: [exists, reaches] },
  "game-update": { rights: ["game-update"], checks: [exists, reaches] },
  "start-stop": { rights: ["power"], checks: [exists, operates] },
  // Backups outlast their instance.
  "list-backups": { rights: ["backups"], checks: [] },
  "back-up": { rights: ["backups"], checks: [exists, operates], forGuests: true },
  "snapshot-self": { checks: [exists, needs("full", "a snapshot")], forGuests: true },

  create: { checks: [operates, reaches] },
  "pause-resume": { rights: ["power"], checks: [operates, hasMachine, reaches], forGuests: true },
  alter: { checks: [operates, hasMachine, reaches] },
  fork: { checks: [hasMachine, operates, reaches] },
  "discard-disk": { checks: [disposable] },
  // Turning a sandbox into a template.
  consume: { checks: [disposable, operates, hasMachine, reaches] },
  destroy: { checks: [disposable, hasMachine, operates, reaches] },

  "use-resource": { checks: [unheld] },
  "use-old-disk": { checks: [opensOldDisk] },
  overwrite: { checks: [consented] },
};

function holdsRightFor(action: Action, held: readonly Right[]): boolean {
  return POLICY[action].rights?.some((right) => held.includes(right)) ?? false;
}

/** For a token with a scope. A hub asks this too, before it passes a call on. */
export function missingRight(action: Action, can: readonly Right[]): HostlerError | undefined {
  if (holdsRightFor(action, can)) return undefined;
  const [needed] = POLICY[action].rights ?? [];
  const what = needed ? `the right "${needed}"` : "a token made without --only";
  return forbidden(`that needs ${what}, and this token has only ${can.join(", ")}; ask its maker for another`);
}

export function refusalOf(
  principal: Principal,
  action: Action,
  target: Target,
  facts: Facts,
): HostlerError | undefined {
  const { checks, forGuests } = POLICY[action];
  if (principal.is === "guest" && !forGuests) return forbidden(`a guest may not ask for ${action}`);
  if (principal.is === "remote" && principal.scope) {
    const { kind, id } = target;
    // What is out of scope looks exactly like what does not exist.
    if (id && !principal.scope.only.includes(id)) return kind === "instance" ? noSuchInstance(id) : noSuchSandbox(id);
    const refusal = missingRight(action, principal.scope.can);
    if (refusal) return refusal;
  }
  const access = holdsRightFor(action, facts.remoteRights) ? "full" : facts.remoteAccess;
  for (const check of checks) {
    const refusal = check(principal, target, facts, access);
    if (refusal) return refusal;
  }
  return undefined;
}
