import { HostlerError } from "../../wire/errors.js";
import { namesRegistry, nearMisses } from "../../wire/near-miss.js";
import { splitName } from "../../wire/teams.js";
import type { Principal } from "../authority/principal.js";
import type { ChangeContext } from "../changes.js";
import type { Image, NewImage, Progress, StoredImage } from "../image.js";
import type { Core } from "../parts.js";

export interface Watched {
  progress: Progress;
  signal: AbortSignal;
}

/** Changes to one image take turns, so that many sandboxes wanting it at once cause one pull. */
export function changeImage<T>(
  core: Core,
  caller: Principal,
  name: string,
  signal: AbortSignal | undefined,
  work: (name: string, context: ChangeContext) => Promise<T>,
): Promise<T> {
  const canonical = core.images.canonical(name);
  const change = { caller, operation: "image", subject: `image:${canonical}`, signal } as const;
  return core.changes.apply(change, (context) => {
    const present = core.images.list().find(({ image }) => image.name === canonical);
    core.authority.authorise(caller, "use-resource", { kind: "image", id: canonical, changed: present });
    return work(canonical, context);
  });
}

export async function keepImage(core: Core, made: NewImage, context: ChangeContext): Promise<StoredImage> {
  const stored = await core.images.keep(made);
  core.store.sync();
  context.announce("image.created", made.image.name);
  return stored;
}

/** A name without a registry is as likely a mistake for something here as an image of Docker Hub. */
async function changeByPull<T>(
  core: Core,
  caller: Principal,
  name: string,
  signal: AbortSignal,
  work: (name: string, context: ChangeContext) => Promise<T>,
): Promise<T> {
  try {
    return await changeImage(core, caller, name, signal, work);
  } catch (cause) {
    if (signal.aborted || namesRegistry(name) || !(cause instanceof HostlerError)) throw cause;
    const stored = core.templates.all().map((template) => splitName(template.name));
    const question = nearMisses(name, {
      images: [...core.images.builtIn, ...core.images.list().map(({ image }) => image.name)],
      snapshots: stored.filter(({ team }) => team === (caller.team ?? "")).map((template) => template.name),
    });
    // A hub goes by this mark to look on its other hosts.
    const details = { ...cause.details, ...(!question && { unmatched_image: "true" }) };
    throw new HostlerError(cause.code, cause.message + question, { cause, details });
  }
}

/** Pulls the image if it is not on this host yet. */
export async function obtainImage(
  core: Core,
  caller: Principal,
  name: string,
  { progress, signal }: Watched,
): Promise<Image> {
  const found = await core.images.find(name);
  if (found) return found;
  return changeByPull(core, caller, name, signal, async (canonical, context) => {
    const meanwhile = await core.images.find(canonical);
    return (
      meanwhile ?? (await keepImage(core, await core.images.pull(canonical, progress, context.signal), context)).image
    );
  });
}

export function pullImage(
  core: Core,
  caller: Principal,
  name: string,
  { progress, signal }: Watched,
): Promise<StoredImage> {
  return changeByPull(core, caller, name, signal, async (canonical, context) =>
    keepImage(core, await core.images.pull(canonical, progress, context.signal), context),
  );
}

export function importImage(
  core: Core,
  caller: Principal,
  path: string,
  name: string,
  { progress, signal }: Watched,
): Promise<StoredImage> {
  return changeImage(core, caller, name, signal, async (canonical, context) => {
    const imported = await core.images.import(path, canonical, progress, context.signal);
    return keepImage(core, { ...imported, byOwner: true }, context);
  });
}

/** Its data stays for as long as a sandbox or template stands on it. */
export async function removeImage(core: Core, caller: Principal, name: string): Promise<void> {
  const removed = await changeImage(core, caller, name, undefined, async (canonical, { announce }) => {
    const image = await core.images.find(canonical);
    if (!image) throw new HostlerError("not_found", `there is no image "${name}"; see "hostler image ls"`);
    core.images.remove(canonical);
    core.store.sync();
    announce("image.deleted", canonical);
    return image;
  });
  await core.pool.evict(removed.layers[0]);
  await core.collect();
}
