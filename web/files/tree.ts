import { HostlerError, hasCode } from "../../src/wire/errors.js";
import type { FileInfo } from "../../src/wire/gen/hostler/v1/file_pb.js";
import { formatBytes, MiB } from "../../src/wire/limits.js";
import type { Api } from "../api/api.js";
import { randomHex } from "../random.js";

/** Each request is held whole, and progress moves with each. */
const MESSAGE_BYTES = 4 * MiB;

export interface Transfer {
  signal: AbortSignal;
  progress?(bytes: number): void;
}

export function nameOf(path: string): string {
  return path.slice(path.lastIndexOf("/") + 1);
}

export function pathIn(folder: string, name: string): string {
  if (/^\.{0,2}$|\//.test(name))
    throw new HostlerError("invalid_request", `"${name}" is not a name; give one without "/"`);
  return `${folder.replace(/\/$/, "")}/${name}`;
}

/** The files of one workload. */
export class Tree {
  constructor(
    private readonly files: Api["files"],
    private readonly sandbox: string,
  ) {}

  /** Folders come first. */
  async list(path: string, signal: AbortSignal): Promise<FileInfo[]> {
    const { entries } = await this.files.listDirectory({ sandbox: this.sandbox, path }, signal);
    return entries.toSorted((a, b) => Number(b.type === "directory") - Number(a.type === "directory"));
  }

  /** Follows links. */
  stat(path: string): Promise<FileInfo> {
    return this.files.stat({ sandbox: this.sandbox, path, followLinks: true });
  }

  find(path: string): Promise<FileInfo | undefined> {
    return this.stat(path).catch((error: unknown) => (hasCode(error, "not_found") ? undefined : Promise.reject(error)));
  }

  async makeFolder(path: string): Promise<void> {
    await this.files.makeDirectory({ sandbox: this.sandbox, path: await this.#free(path) });
  }

  async makeFile(path: string): Promise<void> {
    await this.files.write({ sandbox: this.sandbox, path: await this.#free(path), append: true });
  }

  async rename(from: string, to: string): Promise<void> {
    if (from !== to) await this.files.rename({ sandbox: this.sandbox, from, to: await this.#free(to) });
  }

  async remove(path: string): Promise<void> {
    await this.files.remove({ sandbox: this.sandbox, path });
  }

  /** In blobs, which a browser may keep on disk. */
  async read(path: string, { signal, progress }: Transfer, most = Number.POSITIVE_INFINITY): Promise<Blob> {
    const parts: Blob[] = [];
    let size = 0;
    for await (const { data } of this.files.read({ sandbox: this.sandbox, path }, signal)) {
      size += data.length;
      if (size > most)
        throw new HostlerError("limit_exceeded", `this file is over the editor's ${formatBytes(most)}; download it`);
      parts.push(new Blob([data as BlobPart]));
      progress?.(size);
    }
    return new Blob(parts);
  }

  /** What takes several requests gets its name only once it is whole, so a failure costs no file that was there. */
  async write(path: string, content: Blob, { signal, progress }: Transfer): Promise<void> {
    const { files, sandbox } = this;
    const part = async (at: number): Promise<Uint8Array> =>
      new Uint8Array(await content.slice(at, at + MESSAGE_BYTES).arrayBuffer());
    if (content.size <= MESSAGE_BYTES) return void (await files.write({ sandbox, path, data: await part(0) }));
    const draft = `${path.slice(0, path.lastIndexOf("/"))}/.hostler-${randomHex(8)}.tmp`;
    const mode = (await this.find(path))?.mode;
    try {
      for (let at = 0; at < content.size; at += MESSAGE_BYTES) {
        // Between requests, so that none is still on its way when the draft is removed.
        signal.throwIfAborted();
        await files.write({ sandbox, path: draft, append: at > 0, data: await part(at) });
        progress?.(Math.min(content.size, at + MESSAGE_BYTES));
      }
      if (mode !== undefined) await files.setAttributes({ sandbox, path: draft, mode });
      await files.rename({ sandbox, from: draft, to: path });
    } catch (error) {
      await this.remove(draft).catch(() => {});
      throw HostlerError.from(error);
    }
  }

  async #free(path: string): Promise<string> {
    if (await this.find(path)) throw new HostlerError("conflict", `"${nameOf(path)}" exists already; use another name`);
    return path;
  }
}
