import { type FileHandle, open, unlink } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createGzip } from "node:zlib";
import type { FileTree } from "../core/file-tree.js";
import type { ByteSource } from "../wire/bytes.js";
import { HostlerError } from "../wire/errors.js";
import { formatBytes, limits } from "../wire/limits.js";
import { temporaryName } from "../wire/names.js";
import { chunksOf, pour } from "./contents.js";
import { checkSignal, fileFailure } from "./failures.js";
import { listNamed, lookUp, type Named } from "./lookup.js";
import { Expansion, LARGEST_ARCHIVE_BYTES, type Member, peek, through } from "./members.js";
import { partsOf, relativePath } from "./paths.js";
import { readTar, writeTar } from "./tar.js";
import { Unpacker } from "./unpack.js";
import { readZip, writeZip } from "./zip.js";

/** A first entry, or the end record of a zip with none. */
const ZIP_MAGIC = ["504b0304", "504b0506"];

/** Zip, tar or tar.gz, by content. Replaces files of the same name; after a failure, earlier entries stay. */
export async function extract(
  tree: FileTree,
  archive: { path: string } | { hostFile: string },
  into: string,
  signal: AbortSignal,
): Promise<void> {
  const expansion = new Expansion();
  const unpacker = new Unpacker(tree, into, expansion);
  let file: FileHandle | undefined;
  let source: AsyncGenerator<Uint8Array, void> | undefined;
  try {
    if ("hostFile" in archive) file = await open(archive.hostFile);
    source = measured("path" in archive ? tree.read(archive.path) : chunksOf(file as FileHandle), expansion, signal);
    const [magic, packed] = await peek(source);
    let members: AsyncIterable<Member>;
    if (ZIP_MAGIC.includes(magic)) {
      file ??= await spool(packed, signal);
      members = readZip(file, expansion);
    } else members = readTar(packed, magic, expansion);
    let begun = false;
    for await (const member of members) {
      checkSignal(signal);
      // Not sooner, so that what is no archive leaves no folder behind.
      if (!begun) await tree.makeDirectory(into);
      begun = true;
      await unpacker.place({ ...member, content: watched(member.content, signal) });
    }
    if (!begun) await tree.makeDirectory(into);
    await unpacker.finish();
  } catch (error) {
    throw fileFailure(error, "read the archive");
  } finally {
    await source?.return();
    await file?.close();
  }
}

/** Packs each of `paths` under its last name, and the top of the tree as its content. Links stay links. */
export async function archive(tree: FileTree, paths: string[], target: string, signal: AbortSignal): Promise<void> {
  const zipped = /\.zip$/i.test(target);
  if (!zipped && !/\.(tar\.gz|tgz)$/i.test(target)) {
    throw new HostlerError("invalid_request", `cannot tell the format of "${target}"; end it in .zip or .tar.gz`);
  }
  const entries = await entriesOf(tree, paths, relativePath(target), signal);
  const existed = await lookUp(tree, target);
  try {
    const packed = zipped ? writeZip(tree, entries) : through(writeTar(tree, entries), createGzip());
    await tree.write(target, watched(packed, signal));
  } catch (error) {
    // A guest of an earlier release leaves what it has written, and half an archive looks like a backup.
    if (!existed) await tree.remove(target).catch(() => {});
    throw HostlerError.from(error);
  }
}

async function entriesOf(tree: FileTree, paths: string[], target: string, signal: AbortSignal): Promise<Named[]> {
  const entries = new Map<string, Named>();
  for (const path of paths) {
    checkSignal(signal);
    const top = partsOf(path).at(-1);
    const entry = await tree.stat(path);
    const below = entry.kind === "dir" ? await listNamed(tree, path) : [];
    const named = top
      ? [{ ...entry, path, name: top }, ...below.map((child) => ({ ...child, name: `${top}/${child.name}` }))]
      : below;
    for (const member of named) {
      if (member.kind === "other" || relativePath(member.path) === target) continue;
      if (entries.has(member.name)) {
        throw new HostlerError("conflict", `two entries would be named "${member.name}"; pack their parent folder`);
      }
      entries.set(member.name, member);
    }
    if (entries.size > limits.listedEntries) {
      throw new HostlerError("limit_exceeded", `that is over ${limits.listedEntries} entries; pack fewer at a time`);
    }
  }
  return [...entries.values()];
}

/** A zip's index is at its end. The copy has no name, so it goes with its descriptor even after a crash. */
async function spool(content: ByteSource, signal: AbortSignal): Promise<FileHandle> {
  const path = join(tmpdir(), temporaryName());
  let file: FileHandle | undefined;
  try {
    file = await open(path, "wx+", 0o600);
    await unlink(path);
    await pour(content, file, signal);
    return file;
  } catch (error) {
    await file?.close();
    throw fileFailure(error, "copy the zip to the agent's temporary folder");
  }
}

async function* watched(content: ByteSource, signal: AbortSignal): AsyncGenerator<Uint8Array, void> {
  for await (const chunk of content) {
    checkSignal(signal);
    yield chunk;
  }
}

async function* measured(
  content: ByteSource,
  expansion: Expansion,
  signal: AbortSignal,
): AsyncGenerator<Uint8Array, void> {
  for await (const chunk of watched(content, signal)) {
    expansion.packed += chunk.length;
    if (expansion.packed > LARGEST_ARCHIVE_BYTES) {
      throw new HostlerError("limit_exceeded", `the archive is over ${formatBytes(LARGEST_ARCHIVE_BYTES)}; split it`);
    }
    yield chunk;
  }
}
