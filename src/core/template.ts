import { excerpt, HostlerError } from "../wire/errors.js";
import { randomId } from "../wire/names.js";
import type { Made } from "./authority/policy.js";
import type { Limits } from "./driver.js";
import type { Origin } from "./image.js";

/** A sandbox as it was at one moment, to start others from. */
export interface Template extends Made {
  name: string;
  driver: string;
  origin: Origin;
  /** Whether it holds processes. If so, its CPUs and memory are those of every sandbox made from it. */
  memory: boolean;
  limits: Limits;
  user: string;
  workdir: string;
  env: Record<string, string>;
  sizeBytes: number;
  createdAt: number;
  sandbox: string;
}

export function requireTemplateName(name: string): string {
  if (/^[A-Za-z0-9][\w.:/@-]{0,199}$/.test(name)) return name;
  const rule = "up to 200 letters, digits and _ . : / @ -, starting with a letter or digit";
  throw new HostlerError("invalid_request", `${excerpt(name)} is not a valid template name; use ${rule}`);
}

export function newTemplateName(sandbox: string): string {
  return `${sandbox}-${randomId().slice(0, 6)}`;
}

/** The template that keeps the disk of an instance's machine which had to be replaced. */
export function previousOf(id: string): string {
  return `${id}-previous`;
}

export function isInstancesDisk({ name, sandbox, byOwner }: Template): boolean {
  return name === previousOf(sandbox) && byOwner !== false;
}

export function noSuchTemplate(name: string): HostlerError {
  return new HostlerError("template_not_found", `there is no template "${name}"; see "hostler snapshot ls"`);
}

/** The asset that a capture added to its origin. */
export function ownAsset({ saved, image }: Origin): string | undefined {
  return saved ?? image.layers[0];
}
