// The `image-update` right: another tag of the same repository, from the same maker.
import type { Core } from "../parts.js";

/** Undefined for what is not known to be the registry's or the owner's work. */
function lineOf({ images, templates, queues }: Core, name: string): string | undefined {
  if (templates.get(name) || images.builtIn.includes(name) || images.showsHost(name)) return undefined;
  const canonical = images.canonical(name);
  // A remote caller may be building an image of that name.
  if (queues.pending(`image:${canonical}`)) return undefined;
  const stored = images.list().find(({ image }) => image.name === canonical);
  if (stored && !stored.byOwner && !stored.digest) return undefined;
  // The owner's `app` and a registry's `app` have nothing in common but the name.
  return `${stored?.byOwner ? "owner" : "registry"} ${canonical.replace(/(:[^:/@]+)?(@.*)?$/, "")}`;
}

export function isImageUpdate(core: Core, before: string, after: string): boolean {
  if (before === after || !core.authority.remoteRights.includes("image-update")) return false;
  try {
    const line = lineOf(core, before);
    return line !== undefined && line === lineOf(core, after);
  } catch {
    // One of them is no image's name.
    return false;
  }
}
