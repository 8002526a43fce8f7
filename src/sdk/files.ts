import { posix } from "node:path";
import { noteBuffered } from "../linux/garbage.js";
import { gather } from "../wire/bytes.js";
import type * as pb from "../wire/gen/hostler/v1/file_pb.js";
import { messagesOf, wholeNumber } from "./convert.js";
import { copyTree } from "./copy.js";
import { localTree } from "./local-tree.js";
import type { Rpc } from "./rpc.js";
import { sandboxTree } from "./sandbox-tree.js";
import type { Abortable, Content, CopyOptions, CopyProgress, FileInfo } from "./types.js";

export interface Attributes {
  mode?: number;
  modifiedAt?: Date;
}

/** A sandbox's files. Relative paths start where its commands do, and `~` at its user's home. */
export class Files {
  /** @internal */
  constructor(
    private readonly rpc: Rpc,
    private readonly sandbox: string,
  ) {}

  /** The whole file, up to 64 MiB. */
  read(path: string, options?: Abortable): Promise<Uint8Array> {
    return gather(this.stream(path, options), `"${path}"`, "files.stream");
  }

  async readText(path: string, options?: Abortable): Promise<string> {
    return Buffer.from(await this.read(path, options)).toString();
  }

  /** A file of any size, in constant memory. */
  async *stream(path: string, { signal }: Abortable = {}): AsyncGenerator<Uint8Array, void> {
    for await (const { data } of this.rpc.files.read({ sandbox: this.sandbox, path }, { signal })) {
      noteBuffered(2 * data.length);
      yield data;
    }
  }

  /** Creates missing parents. `content` may be a stream of any size. */
  async write(
    path: string,
    content: Content,
    options: Abortable & Attributes & { append?: boolean } = {},
  ): Promise<void> {
    const head = { sandbox: this.sandbox, path, append: options.append, ...attributesOf(options) };
    await this.rpc.files.write(messagesOf(head, content), { signal: options.signal });
  }

  async stat(path: string, { followLinks, signal }: Abortable & { followLinks?: boolean } = {}): Promise<FileInfo> {
    return fileInfoOf(await this.rpc.files.stat({ sandbox: this.sandbox, path, followLinks }, { signal }));
  }

  async list(path = ".", { depth, signal }: Abortable & { depth?: number } = {}): Promise<FileInfo[]> {
    const request = { sandbox: this.sandbox, path, depth: wholeNumber("depth", depth) };
    return (await this.rpc.files.listDirectory(request, { signal })).entries.map(fileInfoOf);
  }

  /** With its parents. One that exists is fine. */
  async mkdir(path: string, { mode, signal }: Abortable & { mode?: number } = {}): Promise<void> {
    await this.rpc.files.makeDirectory({ sandbox: this.sandbox, path, mode }, { signal });
  }

  /** Recursive. A path that is missing is fine. */
  async remove(path: string, { signal }: Abortable = {}): Promise<void> {
    await this.rpc.files.remove({ sandbox: this.sandbox, path }, { signal });
  }

  async rename(from: string, to: string, { signal }: Abortable = {}): Promise<void> {
    await this.rpc.files.rename({ sandbox: this.sandbox, from, to }, { signal });
  }

  async symlink(target: string, path: string, { signal }: Abortable = {}): Promise<void> {
    await this.rpc.files.symlink({ sandbox: this.sandbox, path, target }, { signal });
  }

  async setAttributes(path: string, options: Abortable & Attributes): Promise<void> {
    await this.rpc.files.setAttributes(
      { sandbox: this.sandbox, path, ...attributesOf(options) },
      { signal: options.signal },
    );
  }

  /** Copies a local file or folder in, by the rules of `docker cp`. */
  upload(localPath: string, path: string, options: CopyOptions = {}): Promise<CopyProgress> {
    return copyTree([localTree, localPath], [sandboxTree(this, options.signal), path], options);
  }

  /** Copies a file or folder out. Nothing that the sandbox says can make it write outside `localPath`. */
  download(path: string, localPath: string, options: CopyOptions = {}): Promise<CopyProgress> {
    return copyTree([sandboxTree(this, options.signal), path], [localTree, localPath], options);
  }
}

function attributesOf({ mode, modifiedAt }: Attributes): {
  mode: number | undefined;
  modifiedAtSec: bigint | undefined;
} {
  return {
    mode: wholeNumber("mode", mode),
    modifiedAtSec: modifiedAt && BigInt(Math.floor(modifiedAt.getTime() / 1000)),
  };
}

function fileInfoOf({ path, type, size, mode, owner, group, modifiedAtSec, linkTarget }: pb.FileInfo): FileInfo {
  return {
    ...{ name: posix.basename(path), path, type: type as FileInfo["type"], size: Number(size), mode, owner, group },
    modifiedAt: new Date(Number(modifiedAtSec) * 1000),
    ...(type === "symlink" && { linkTarget }),
  };
}
