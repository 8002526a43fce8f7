import type { Abortable } from "./common.js";

export interface FileInfo {
  name: string;
  path: string;
  type: "file" | "directory" | "symlink" | "other";
  size: number;
  /** The permission bits. */
  mode: number;
  owner: string;
  group: string;
  modifiedAt: Date;
  linkTarget?: string;
  /** Its extended attributes of the `user.` namespace, without that prefix, if it has any. */
  metadata?: Record<string, string>;
}

export interface FileOptions extends Abortable {
  /** Anchors relative paths and owns what is created, in place of the sandbox's user. */
  user?: string;
}

export interface FileChange {
  /** Relative to the watched directory. */
  name: string;
  /** A move is a `rename` of the old name and a `create` of the new. */
  type: "create" | "write" | "remove" | "rename" | "attributes";
}

/** The changes since the watch began. Leaving the loop ends it, as does disposal. */
export interface Watch extends AsyncIterable<FileChange>, AsyncDisposable {}

export interface CopyProgress {
  files: number;
  bytes: number;
  /** Devices, sockets and pipes, which are not copied. */
  skipped: string[];
}

export interface CopyOptions extends Abortable {
  onProgress?: (progress: CopyProgress) => void;
}
