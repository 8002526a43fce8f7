import { posix } from "node:path";
import { hasCode } from "../wire/errors.js";
import { temporaryName } from "../wire/names.js";
import type { Tree } from "./copy.js";
import type { Abortable, Content } from "./types/common.js";
import type { FileInfo } from "./types/files.js";

type Attributes = Abortable & { mode?: number; modifiedAt?: Date };

/** The part of `Files` that a copy needs. */
interface SandboxFiles {
  stat(path: string, options: Abortable & { followLinks: boolean }): Promise<FileInfo>;
  list(path: string, options: Abortable): Promise<FileInfo[]>;
  stream(path: string, options: Abortable): AsyncIterable<Uint8Array>;
  write(path: string, content: Content, options: Attributes): Promise<void>;
  mkdir(path: string, options: Abortable): Promise<void>;
  remove(path: string, options: Abortable): Promise<void>;
  rename(from: string, to: string, options: Abortable): Promise<void>;
  symlink(target: string, path: string, options: Abortable): Promise<void>;
  setAttributes(path: string, options: Attributes): Promise<void>;
}

export function sandboxTree(files: SandboxFiles, signal: AbortSignal | undefined): Tree {
  const stat: Tree["stat"] = (path, followLinks) =>
    files.stat(path, { followLinks, signal }).catch((error: unknown) => {
      if (!hasCode(error, "not_found")) throw error;
      return undefined;
    });
  return {
    stat,
    list: (path) => files.list(path, { signal }),
    read: (path) => files.stream(path, { signal }),
    write: (path, content, { mode, modifiedAt }) => files.write(path, content, { mode, modifiedAt, signal }),
    makeDirectory: (path) => files.mkdir(path, { signal }),
    finishDirectory: (path, { mode, modifiedAt }) => files.setAttributes(path, { mode, modifiedAt, signal }),
    link: async (path, target) => {
      const existing = await stat(path, false);
      if (!existing || existing.type === "directory") return files.symlink(target, path, { signal });
      // The old file goes only once the link exists. These calls ignore the signal, so that no draft stays.
      const draft = posix.join(posix.dirname(path), temporaryName());
      await files.symlink(target, draft, {});
      await files.rename(draft, path, {}).catch(async (error: unknown) => {
        await files.remove(draft, {}).catch(() => {});
        throw error;
      });
    },
  };
}
