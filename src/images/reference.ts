import { HostlerError } from "../wire/errors.js";
import { namesRegistry } from "../wire/near-miss.js";

export const DOCKER_HUB = "docker.io";
const HOST = /^(?:[a-zA-Z0-9][a-zA-Z0-9.-]*|\[[0-9a-fA-F:]+\])(?::\d{1,5})?$/;
const REST = /^([a-z0-9]+(?:[._/-]+[a-z0-9]+)*)(?::(\w[\w.-]{0,127}))?(?:@(sha256:[0-9a-f]{64}))?$/;

export interface Reference {
  registry: string;
  /** As users write it, with the tag made explicit: `python:3.12`. */
  short: string;
  /** With its registry and namespace. */
  full: string;
}

/** Reads an image name by Docker's rules. */
export function parseReference(name: string): Reference | undefined {
  const [first = "", ...others] = name.split("/");
  const hasRegistry = namesRegistry(name);
  const [, path, tag = "latest", digest] =
    (name.length <= 400 && REST.exec(hasRegistry ? others.join("/") : name)) || [];
  if (!path || path.includes("//") || path.includes("..") || (hasRegistry && !HOST.test(first))) return undefined;
  const registry = hasRegistry ? first.replace(/^index\.docker\.io$/, DOCKER_HUB) : DOCKER_HUB;
  const version = digest ? `@${digest}` : `:${tag}`;
  if (registry !== DOCKER_HUB) {
    const full = `${registry}/${path}${version}`;
    return { registry, short: full, full };
  }
  const official = path.includes("/") ? path : `library/${path}`;
  return {
    registry,
    short: official.replace(/^library\/(?=[^/]+$)/, "") + version,
    full: `${registry}/${official}${version}`,
  };
}

export function requireReference(name: string): Reference {
  const reference = parseReference(name);
  if (reference) return reference;
  const form = "[registry/]name[:tag], with the name in lower case";
  throw new HostlerError("invalid_request", `${JSON.stringify(name.slice(0, 200))} is not an image name; use ${form}`);
}
