// Where a caller's files are: beneath an instance's root on the host, or in a guest.

import { HostlerError } from "../../wire/errors.js";
import type { FsChange } from "../../wire/fs-ops.js";
import type { Grant } from "../authority/authority.js";
import type { FileTree } from "../file-tree.js";
import { streamFromGuest, withGuest } from "../operations/use.js";
import type { Core } from "../parts.js";
import { notRunning, noWayIn } from "./commands.js";
import type { Instance } from "./instance.js";
import { isDelegated } from "./spec.js";

/** What a caller asks of the files of a workload or an instance. */
export interface FileAccess {
  grant: Grant;
  instance: Instance | undefined;
  user: string;
  keepsMetadata: boolean;
  signal: AbortSignal;
}

function confined(files: FileTree, { mayWrite }: Grant): FileTree {
  if (mayWrite) return files;
  const refuse = (): never => {
    throw new HostlerError("forbidden", "this call may only read files");
  };
  return {
    read: files.read.bind(files),
    stat: files.stat.bind(files),
    list: files.list.bind(files),
    write: refuse,
    makeDirectory: refuse,
    remove: refuse,
    rename: refuse,
    symlink: refuse,
    setAttributes: refuse,
  };
}

function jailFor({ grant, instance, user, keepsMetadata, signal }: FileAccess): FileTree | undefined {
  if (!instance?.spec.root) return undefined;
  if (user || keepsMetadata) throw notInFolders("a user or metadata");
  return confined(instance.parts.openJail(instance.spec.root, { signal }), grant);
}

function notInFolders(what: string): HostlerError {
  return new HostlerError(
    "unsupported",
    `${what} needs a container or a VM, and this instance's files are on the host`,
  );
}

export function withFilesAt<T>(core: Core, access: FileAccess, work: (files: FileTree) => Promise<T>): Promise<T> {
  const [jail, { grant, user, signal }] = [jailFor(access), access];
  return jail
    ? work(jail)
    : withGuest(core, grant, signal, (guest) => work(confined(guest.files(signal, user), grant)));
}

export function readFileAt(core: Core, access: FileAccess, path: string): AsyncIterable<Uint8Array> {
  const { grant, user, signal } = access;
  return (
    jailFor(access)?.read(path) ?? streamFromGuest(core, grant, signal, (guest) => guest.files(signal, user).read(path))
  );
}

export function watchFilesAt(
  core: Core,
  access: FileAccess,
  path: string,
  recursive: boolean,
): AsyncIterable<FsChange[]> {
  const { grant, user, signal } = access;
  if (jailFor(access)) throw notInFolders("a watch");
  return streamFromGuest(core, grant, signal, (guest) => guest.files(signal, user).watch(path, recursive));
}

/** Its root if it has one, whatever its state. Otherwise its guest's files, while that runs. */
export function withFiles<T>(
  instance: Instance,
  grant: Grant,
  signal: AbortSignal,
  work: (files: FileTree) => Promise<T>,
): Promise<T> {
  const { parts, id } = instance;
  if (!instance.spec.root && isDelegated(instance.spec.launch)) return Promise.reject(noWayIn(id));
  if (!instance.spec.root && !instance.current) return Promise.reject(notRunning(instance));
  return withFilesAt(parts.core, { grant, instance, user: "", keepsMetadata: false, signal }, work);
}
