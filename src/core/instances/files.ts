// Where a caller's files are: beneath an instance's root on the host, or in a guest.
import { HostlerError } from "../../wire/errors.js";
import type { FsChange } from "../../wire/fs-ops.js";
import type { FileTree } from "../file-tree.js";
import { streamFromGuest, withGuest } from "../operations/use.js";
import type { Core } from "../parts.js";
import { notRunning, noWayIn } from "./commands.js";
import type { Instance } from "./instance.js";
import { isDelegated } from "./spec.js";

/** A workload or an instance that the caller may reach, and what it asks of the files there. */
export interface FileAccess {
  id: string;
  instance: Instance | undefined;
  user: string;
  keepsMetadata: boolean;
  signal: AbortSignal;
}

function jailOf(instance: Instance | undefined, signal: AbortSignal): FileTree | undefined {
  return instance?.spec.root ? instance.parts.openJail(instance.spec.root, { signal }) : undefined;
}

function jailFor({ instance, user, keepsMetadata, signal }: FileAccess): FileTree | undefined {
  const jail = jailOf(instance, signal);
  if (jail && (user || keepsMetadata)) throw notInFolders("a user or metadata");
  return jail;
}

function notInFolders(what: string): HostlerError {
  return new HostlerError(
    "unsupported",
    `${what} needs a container or a VM, and this instance's files are on the host`,
  );
}

export function withFilesAt<T>(core: Core, access: FileAccess, work: (files: FileTree) => Promise<T>): Promise<T> {
  const [jail, { id, user, signal }] = [jailFor(access), access];
  return jail ? work(jail) : withGuest(core, id, signal, (guest) => work(guest.files(signal, user)));
}

export function readFileAt(core: Core, access: FileAccess, path: string): AsyncIterable<Uint8Array> {
  const { id, user, signal } = access;
  return (
    jailFor(access)?.read(path) ?? streamFromGuest(core, id, signal, (guest) => guest.files(signal, user).read(path))
  );
}

export function watchFilesAt(
  core: Core,
  access: FileAccess,
  path: string,
  recursive: boolean,
): AsyncIterable<FsChange[]> {
  const { id, user, signal } = access;
  if (jailFor(access)) throw notInFolders("a watch");
  return streamFromGuest(core, id, signal, (guest) => guest.files(signal, user).watch(path, recursive));
}

/** Its root if it has one, whatever its state. Otherwise its guest's files, while that runs. */
export function withFiles<T>(
  instance: Instance,
  signal: AbortSignal,
  work: (files: FileTree) => Promise<T>,
): Promise<T> {
  const { parts, id } = instance;
  const jail = jailOf(instance, signal);
  if (jail) return work(jail);
  if (isDelegated(instance.spec.launch)) return Promise.reject(noWayIn(id));
  if (!instance.current) return Promise.reject(notRunning(instance));
  return withGuest(parts.core, id, signal, (guest) => work(guest.files(signal)));
}
