import { posix } from "node:path";
import { noteBuffered } from "../linux/garbage.js";
import { gather } from "../wire/bytes.js";
import { onAbort } from "../wire/deadline.js";
import type * as pb from "../wire/gen/hostler/v1/file_pb.js";
import { cutShort, messagesOf, wholeNumber } from "./convert.js";
import { copyTree } from "./copy.js";
import { localTree } from "./local-tree.js";
import type { Rpc } from "./rpc.js";
import { sandboxTree } from "./sandbox-tree.js";
import type { Content } from "./types/common.js";
import type { CopyOptions, CopyProgress, FileChange, FileInfo, FileOptions, Watch } from "./types/files.js";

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
  read(path: string, options?: FileOptions): Promise<Uint8Array> {
    return gather(this.stream(path, options), `"${path}"`, "files.stream");
  }

  async readText(path: string, options?: FileOptions): Promise<string> {
    return Buffer.from(await this.read(path, options)).toString();
  }

  /** A file of any size, in constant memory. */
  async *stream(path: string, { user, signal }: FileOptions = {}): AsyncGenerator<Uint8Array, void> {
    for await (const { data } of this.rpc.files.read({ sandbox: this.sandbox, path, user }, { signal })) {
      noteBuffered(2 * data.length);
      yield data;
    }
  }

  /** Creates missing parents. `content` may be a stream of any size. */
  async write(
    path: string,
    content: Content,
    options: FileOptions & Attributes & { append?: boolean; metadata?: Record<string, string> } = {},
  ): Promise<void> {
    const { user, append, metadata } = options;
    const head = { sandbox: this.sandbox, path, user, append, metadata, ...attributesOf(options) };
    await this.rpc.files.write(messagesOf(head, content), { signal: options.signal });
  }

  async stat(
    path: string,
    { followLinks, user, signal }: FileOptions & { followLinks?: boolean } = {},
  ): Promise<FileInfo> {
    return fileInfoOf(await this.rpc.files.stat({ sandbox: this.sandbox, path, followLinks, user }, { signal }));
  }

  async list(path = ".", { depth, user, signal }: FileOptions & { depth?: number } = {}): Promise<FileInfo[]> {
    const request = { sandbox: this.sandbox, path, depth: wholeNumber("depth", depth), user };
    return (await this.rpc.files.listDirectory(request, { signal })).entries.map(fileInfoOf);
  }

  /** With its parents. One that exists is fine. */
  async mkdir(path: string, { mode, user, signal }: FileOptions & { mode?: number } = {}): Promise<void> {
    await this.rpc.files.makeDirectory({ sandbox: this.sandbox, path, mode, user }, { signal });
  }

  /** Recursive. A path that is missing is fine. */
  async remove(path: string, { user, signal }: FileOptions = {}): Promise<void> {
    await this.rpc.files.remove({ sandbox: this.sandbox, path, user }, { signal });
  }

  async rename(from: string, to: string, { user, signal }: FileOptions = {}): Promise<void> {
    await this.rpc.files.rename({ sandbox: this.sandbox, from, to, user }, { signal });
  }

  async symlink(target: string, path: string, { user, signal }: FileOptions = {}): Promise<void> {
    await this.rpc.files.symlink({ sandbox: this.sandbox, path, target, user }, { signal });
  }

  async setAttributes(path: string, options: FileOptions & Attributes): Promise<void> {
    await this.rpc.files.setAttributes(
      { sandbox: this.sandbox, path, user: options.user, ...attributesOf(options) },
      { signal: options.signal },
    );
  }

  /** Resolves once the directory is being watched, so nothing that is done after that is missed. */
  async watch(path: string, options: FileOptions & { recursive?: boolean } = {}): Promise<Watch> {
    const { recursive, user } = options;
    const controller = new AbortController();
    const stopListening = onAbort(options.signal, (error) => controller.abort(error));
    let left = false;
    const leave = async (): Promise<void> => {
      left = true;
      stopListening();
      controller.abort();
    };
    const request = { sandbox: this.sandbox, path, recursive, user };
    const batches = this.rpc.files.watch(request, { signal: controller.signal })[Symbol.asyncIterator]();
    try {
      if ((await batches.next()).done) throw cutShort("the watch had begun");
    } catch (error) {
      await leave();
      throw error;
    }
    async function* changes(): AsyncGenerator<FileChange, void> {
      try {
        for await (const batch of { [Symbol.asyncIterator]: () => batches })
          for (const { name, type } of batch.changes) yield { name, type: type as FileChange["type"] };
      } catch (error) {
        if (!left) throw error;
      } finally {
        await leave();
      }
    }
    return { [Symbol.asyncIterator]: changes, [Symbol.asyncDispose]: leave };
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

function fileInfoOf({
  path,
  type,
  size,
  mode,
  owner,
  group,
  modifiedAtSec,
  linkTarget,
  metadata,
}: pb.FileInfo): FileInfo {
  return {
    ...{ name: posix.basename(path), path, type: type as FileInfo["type"], size: Number(size), mode, owner, group },
    modifiedAt: new Date(Number(modifiedAtSec) * 1000),
    ...(type === "symlink" && { linkTarget }),
    ...(Object.keys(metadata).length > 0 && { metadata }),
  };
}
