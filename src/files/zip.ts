import { isUtf8 } from "node:buffer";
import type { FileHandle } from "node:fs/promises";
import { type PassThrough, Readable } from "node:stream";
import { setImmediate } from "node:timers/promises";
import { crc32, createInflateRaw } from "node:zlib";
import yauzl from "yauzl";
import yazl from "yazl";
import type { FileTree } from "../core/file-tree.js";
import { gather } from "../wire/bytes.js";
import { HostlerError } from "../wire/errors.js";
import { KiB } from "../wire/limits.js";
import { chunksOf } from "./contents.js";
import type { Named } from "./lookup.js";
import { damaged, type Expansion, type Member, through } from "./members.js";

const [STORED, DEFLATED] = [0, 8];
const UNIX_SYSTEMS = [3, 19];
const TYPE_BITS = 0o170000;
const kinds: Record<number, Member["kind"]> = { 0: "file", 8: "file", 4: "dir", 10: "symlink" };

/** Leaves closing the file to its owner, which yauzl's own reader would not. */
class BorrowedFile extends yauzl.RandomAccessReader {
  constructor(private readonly file: FileHandle) {
    super();
  }

  override read(buffer: Buffer, offset: number, length: number, at: number, done: (error: Error | null) => void): void {
    this.file
      .read(buffer, offset, length, at)
      .then(({ bytesRead }) => done(bytesRead < length ? damaged("it ends too early") : null), done);
  }
}

export async function* readZip(file: FileHandle, expansion: Expansion): AsyncGenerator<Member, void> {
  try {
    const { size } = await file.stat();
    expansion.packed = size;
    const options = { autoClose: false, decodeStrings: false };
    const zip = await yauzl.fromRandomAccessReaderPromise(new BorrowedFile(file), size, options);
    for await (const entry of zip.eachEntry()) {
      const { generalPurposeBitFlag: flags, fileNameRaw: raw, extraFields } = entry;
      // Many packers write UTF-8 without saying so, and some on Windows separate with backslashes.
      const decoded = isUtf8(raw) ? `${raw}` : yauzl.getFileNameLowLevel(flags, raw, extraFields, true);
      const name = decoded.replaceAll("\\", "/");
      if (entry.isEncrypted() || ![STORED, DEFLATED].includes(entry.compressionMethod)) {
        throw new HostlerError("unsupported", `"${name}" is encrypted or not deflated; pack it as a plain zip`);
      }
      expansion.add(entry.uncompressedSize);
      const mode = UNIX_SYSTEMS.includes(entry.versionMadeBy >> 8) ? entry.externalFileAttributes >>> 16 : 0;
      const kind = name.endsWith("/") ? "dir" : (kinds[(mode & TYPE_BITS) >> 12] ?? "other");
      const content = contentOf(file, zip, entry, name);
      if (kind === "symlink" && entry.uncompressedSize > 4 * KiB) throw damaged(`the link "${name}" is too long`);
      const link = kind === "symlink" ? `${await gather(content, "a link", "a shorter one")}` : "";
      const mtime = Math.floor(entry.getLastModDate().getTime() / 1000);
      yield { name, kind, mode: mode || undefined, mtime, link, content };
    }
  } catch (error) {
    throw damaged(error);
  }
}

/** Checks size and checksum before it ends, so that a damaged entry never replaces a good file. */
async function* contentOf(
  file: FileHandle,
  zip: yauzl.ZipFile,
  entry: yauzl.Entry,
  name: string,
): AsyncGenerator<Uint8Array, void> {
  try {
    const { fileDataStart: start } = await zip.readLocalFileHeaderPromise(entry, { minimal: true });
    const raw = chunksOf(file, start, start + entry.compressedSize);
    const stored = entry.compressionMethod === STORED || entry.compressedSize === 0;
    let [size, sum] = [0, 0];
    for await (const chunk of stored ? raw : through(raw, createInflateRaw({ chunkSize: 64 * KiB }))) {
      size += chunk.length;
      if (size > entry.uncompressedSize) break;
      sum = crc32(chunk, sum);
      yield chunk;
    }
    if (size !== entry.uncompressedSize || sum !== entry.crc32) throw damaged(`"${name}" fails its checksum`);
  } catch (error) {
    throw damaged(error);
  }
}

export async function* writeZip(tree: FileTree, entries: Named[]): AsyncGenerator<Uint8Array, void> {
  const zip = new yazl.ZipFile();
  const output = zip.outputStream as PassThrough;
  const fail = (error: Error): void => void output.destroy(error);
  let reading: Readable | undefined;
  zip.on("error", fail);
  // The loop at the end rethrows a failure that comes before it starts.
  output.on("error", () => {});
  try {
    // Folders go first: yazl recurses once for each folder that waits behind a file.
    const ordered = [...entries.filter(({ kind }) => kind === "dir"), ...entries.filter(({ kind }) => kind !== "dir")];
    for (const [index, { name, path, kind, mode, mtime, link }] of ordered.entries()) {
      if (/\\|^[a-z]:/i.test(name)) {
        throw new HostlerError("invalid_request", `a zip cannot hold the name "${name}"; use .tar.gz instead`);
      }
      if (index % 128 === 127) await setImmediate();
      const options = { mode: mode & (TYPE_BITS | 0o777), mtime: new Date((mtime ?? 0) * 1000) };
      if (kind === "dir") zip.addEmptyDirectory(name, options);
      else if (kind === "symlink") zip.addBuffer(Buffer.from(link ?? ""), name, { ...options, compress: false });
      else {
        zip.addReadStreamLazy(name, options, (start) => {
          if (output.destroyed) return;
          reading = Readable.from(tree.read(path), { objectMode: false }).on("error", fail);
          start(null, reading);
        });
      }
    }
    zip.end();
    yield* output;
  } finally {
    output.destroy();
    reading?.destroy();
  }
}
