import { createGunzip } from "node:zlib";
import { Header, Parser, Pax, ReadEntry } from "tar";
import type { FileTree } from "../core/file-tree.js";
import { asBuffer } from "../wire/bytes.js";
import { HostlerError } from "../wire/errors.js";
import { KiB } from "../wire/limits.js";
import type { Named } from "./lookup.js";
import { damaged, type Expansion, type Member, peek, through } from "./members.js";

const BLOCK = 512;
const GZIP_MAGIC = "1f8b";

const kinds: Record<string, Member["kind"]> = {
  File: "file",
  OldFile: "file",
  ContiguousFile: "file",
  Directory: "dir",
  GNUDumpDir: "dir",
  SymbolicLink: "symlink",
  Link: "hardlink",
};

/** Each header, then its data. The parser gets a chunk only when the last is used up, so nothing piles up. */
async function* piecesOf(
  packed: AsyncGenerator<Uint8Array, void>,
  magic: string,
  expansion: Expansion,
): AsyncGenerator<ReadEntry | Buffer, void> {
  const pieces: (ReadEntry | Buffer | Error)[] = [];
  let ended = false;
  const parser = new Parser({ strict: true, brotli: false, zstd: false });
  parser.on("entry", (entry: ReadEntry) => {
    pieces.push(entry);
    entry.on("data", (data: Buffer) => pieces.push(data));
  });
  parser.on("ignoredEntry", ({ path, type }: ReadEntry) => {
    pieces.push(new HostlerError("unsupported", `"${path}" is of the tar type ${type}; pack it as a plain file`));
  });
  parser.on("error", (error: Error) => pieces.push(error));
  parser.on("eof", () => {
    ended = true;
  });
  // The parser would inflate on the event loop, and any amount at once.
  const plain = magic.startsWith(GZIP_MAGIC) ? through(packed, createGunzip({ chunkSize: 64 * KiB })) : packed;
  try {
    const [inner, chunks] = await peek(plain);
    if (inner.startsWith(GZIP_MAGIC)) throw damaged("it is compressed twice");
    for await (const chunk of chunks) {
      expansion.add(chunk.length);
      // The rest is still read, since gzip's checksum comes last.
      if (!ended) parser.write(asBuffer(chunk));
      for (const piece of pieces.splice(0)) {
        if (piece instanceof Error) throw piece;
        yield piece;
      }
    }
    if (!ended) throw damaged("it ends too early");
  } catch (error) {
    throw damaged(error);
  } finally {
    await plain.return();
  }
}

export async function* readTar(
  packed: AsyncGenerator<Uint8Array, void>,
  magic: string,
  expansion: Expansion,
): AsyncGenerator<Member, void> {
  const pieces = piecesOf(packed, magic, expansion);
  async function* content(size: number): AsyncGenerator<Uint8Array, void> {
    for (let left = size; left > 0; ) {
      const { value } = await pieces.next();
      if (!Buffer.isBuffer(value)) throw damaged("an entry is cut short");
      left -= value.length;
      yield value;
    }
  }
  for await (const piece of pieces) {
    if (!(piece instanceof ReadEntry)) continue;
    const { path: name, type, mode, mtime, linkpath: link = "", size } = piece;
    const seconds = mtime && Math.floor(mtime.getTime() / 1000);
    yield { name, kind: kinds[type] ?? "other", mode, mtime: seconds, link, content: content(size) };
  }
}

export async function* writeTar(tree: FileTree, entries: Named[]): AsyncGenerator<Uint8Array, void> {
  for (const entry of entries) {
    // The listing may be minutes old by now.
    const size = entry.kind === "file" ? (await tree.stat(entry.path)).size : 0;
    const fields = {
      path: entry.kind === "dir" ? `${entry.name}/` : entry.name,
      size,
      mtime: new Date((entry.mtime ?? 0) * 1000),
      ...(entry.link ? { linkpath: entry.link } : {}),
    };
    const type = entry.kind === "dir" ? "Directory" : entry.kind === "symlink" ? "SymbolicLink" : "File";
    const block = Buffer.alloc(BLOCK);
    const needsPax = new Header({ ...fields, type, mode: entry.mode & 0o777, uid: 0, gid: 0 }).encode(block);
    if (needsPax) yield new Pax(fields).encode();
    yield block;
    if (size === 0) continue;
    yield* exactly(size, tree, entry.path);
    if (size % BLOCK) yield Buffer.alloc(BLOCK - (size % BLOCK));
  }
  yield Buffer.alloc(2 * BLOCK);
}

/** The header has promised a size, so a log that grows is cut there. */
async function* exactly(size: number, tree: FileTree, path: string): AsyncGenerator<Uint8Array, void> {
  let left = size;
  for await (const chunk of tree.read(path)) {
    yield chunk.subarray(0, left);
    left -= chunk.length;
    if (left <= 0) return;
  }
  throw new HostlerError("conflict", `"${path}" shrank while it was packed; try again, or stop the server first`);
}
