import { constants } from "node:fs";
import { lstat, rename, symlink } from "node:fs/promises";
import type { WriteOptions } from "../channel/files.js";
import type { FileTree } from "../core/file-tree.js";
import type { ByteSource } from "../wire/bytes.js";
import { HostlerError, ignoring } from "../wire/errors.js";
import type { FsAttrs, FsEntry } from "../wire/fs-ops.js";
import { appendToFile, changeAttributes, chunksOf, openPinned } from "./contents.js";
import { asErrno, checkSignal, fileFailure } from "./failures.js";
import { partsOf } from "./paths.js";
import { replaceFile } from "./replace.js";
import { type Owner, Root } from "./root.js";
import { describe, entryOf, listBeneath, removeEntry } from "./walk.js";

const { O_DIRECTORY, O_RDONLY } = constants;

/** The files beneath one folder of the host, which an untrusted server may rearrange at any moment. */
export class Jail implements FileTree {
  constructor(
    private readonly root: string,
    private readonly options: { owner?: Owner | undefined; signal?: AbortSignal } = {},
  ) {}

  async *read(path: string): AsyncGenerator<Uint8Array, void> {
    const file = await this.#do(`read "${path}"`, async (root) => {
      using pin = await root.pin(partsOf(path), path);
      return await openPinned(root, pin, path, O_RDONLY);
    });
    try {
      for await (const chunk of chunksOf(file)) {
        checkSignal(this.options.signal);
        yield chunk;
      }
    } catch (error) {
      throw fileFailure(error, `read "${path}"`);
    } finally {
      await file.close();
    }
  }

  /** Creates missing parents. A link stays, and the file it leads to changes. A failure keeps the old content. */
  write(path: string, content: ByteSource, options: WriteOptions = {}): Promise<void> {
    return this.#do(`write "${path}"`, async (root) => {
      const parts = await root.withoutLinks(partsOf(path), path);
      const name = parts.pop();
      if (name === undefined || path.endsWith("/")) throw asErrno("EISDIR");
      using parent = await root.ensureFolder(parts, path);
      const writing = { ...options, root, parent, name, path, signal: this.options.signal };
      await (options.append ? appendToFile : replaceFile)(writing, content);
    });
  }

  stat(path: string, follow = false): Promise<FsEntry> {
    return this.#do(`look at "${path}"`, async (root) => {
      const parts = partsOf(path);
      const name = follow ? undefined : parts.pop();
      using pin = await root.pin(parts, path);
      return name === undefined ? entryOf(path, pin.stat()) : await describe(root, pin, name, path);
    });
  }

  /** Down to `depth` levels, each directory before its content, in name order. Links are not entered. */
  list(path: string, depth: number): Promise<FsEntry[]> {
    return this.#do(`list "${path}"`, (root) => listBeneath(root, path, depth, this.options.signal));
  }

  /** With its parents. A directory that exists is fine unless `exclusive`. */
  makeDirectory(path: string, { mode, exclusive }: { mode?: number; exclusive?: boolean } = {}): Promise<FsEntry> {
    return this.#do(`make the folder "${path}"`, async (root) => {
      const parts = partsOf(path);
      using existing = await root.pin(parts, path).catch(ignoring("ENOENT"));
      if (existing && !existing.stat().isDirectory()) {
        throw new HostlerError("invalid_request", `"${path}" exists and is not a directory; remove it first`);
      }
      if (existing && exclusive) throw asErrno("EEXIST");
      using folder = await root.ensureFolder(parts, path, mode);
      return entryOf(path, folder.stat());
    });
  }

  /** Recursive. A path that is missing is fine. */
  remove(path: string): Promise<void> {
    return this.#do(`remove "${path}"`, async (root) => {
      const [folder, name] = splitEntry(path, "remove");
      using parent = await root.pin(folder, path, O_DIRECTORY).catch(ignoring("ENOENT"));
      if (parent) await removeEntry(parent, name, { path, signal: this.options.signal });
    });
  }

  rename(src: string, dst: string): Promise<void> {
    return this.#do(`move "${src}" to "${dst}"`, async (root) => {
      const [[fromFolder, fromName], [toFolder, toName]] = [splitEntry(src, "move"), splitEntry(dst, "replace")];
      using from = await root.pin(fromFolder, src, O_DIRECTORY);
      // No parents are made for what is not there.
      await lstat(from.entry(fromName));
      using to = await root.ensureFolder(toFolder, dst);
      await rename(from.entry(fromName), to.entry(toName));
    });
  }

  /** The target is only text, so that a copy of a tree is whole. Where it leads is judged when it is followed. */
  symlink(target: string, path: string): Promise<void> {
    return this.#do(`make the link "${path}"`, async (root) => {
      const [folder, name] = splitEntry(path, "replace");
      if (target.includes("\0")) throw asErrno("EINVAL");
      using parent = await root.ensureFolder(folder, path);
      await symlink(target, parent.entry(name));
      using link = parent.child(name);
      // By now the name may be a hard link to a file of the host.
      if (link.stat().isSymbolicLink() && link.stat().nlink === 1) root.handOver(link, parent);
    });
  }

  setAttributes(path: string, attrs: FsAttrs): Promise<void> {
    return this.#do(`change "${path}"`, async (root) => {
      using pin = await root.pin(partsOf(path), path);
      await changeAttributes(root, pin, path, attrs);
    });
  }

  async #do<T>(action: string, work: (root: Root) => Promise<T>): Promise<T> {
    try {
      checkSignal(this.options.signal);
      using root = new Root(this.root, this.options.owner);
      return await work(root);
    } catch (error) {
      throw fileFailure(error, action);
    }
  }
}

function splitEntry(path: string, verb: string): [folder: string[], name: string] {
  const parts = partsOf(path);
  const name = parts.pop();
  if (name !== undefined) return [parts, name];
  throw new HostlerError("invalid_request", `refusing to ${verb} "${path}", the root folder; name an entry in it`);
}
