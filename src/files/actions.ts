// What a panel can do to a tree, whichever form its request had. Paths are as `relativePath` gives them.

import { posix } from "node:path";
import type { FileTree } from "../core/file-tree.js";
import { Gatherer, slices } from "../wire/bytes.js";
import { HostlerError } from "../wire/errors.js";
import type { FsEntry } from "../wire/fs-ops.js";
import { formatBytes, limits, MiB } from "../wire/limits.js";
import { temporaryName } from "../wire/names.js";
import { reserveForReply } from "../wire/share.js";
import { archive } from "./archives.js";
import { decode, detectEncoding, type Encoding, encode } from "./encodings.js";
import { checkSignal } from "./failures.js";
import { listNamed, lookUp, requireFree } from "./lookup.js";
import { namedIn } from "./paths.js";

export interface Job {
  tree: FileTree;
  signal: AbortSignal;
}

function tooLarge(path: string): HostlerError {
  const limit = formatBytes(limits.managedFileBytes);
  return new HostlerError("limit_exceeded", `"${path}" is over the ${limit} limit; use \`hostler cp\` for it`);
}

function intoItself(path: string): HostlerError {
  return new HostlerError("invalid_request", `"${path}" cannot go into itself; choose a place outside it`);
}

async function load({ tree, signal }: Job, path: string): Promise<Buffer> {
  const whole = new Gatherer();
  for await (const chunk of tree.read(path)) {
    checkSignal(signal);
    if (whole.length + chunk.length > limits.managedFileBytes) throw tooLarge(path);
    // Its text, and that text in JSON, are held beside it.
    await reserveForReply(3 * chunk.length, signal);
    whole.add(chunk);
  }
  return whole.bytes;
}

/** A file's encoding is always detected, since a wrong one would lose bytes. Only base64 can be asked for. */
export async function readFile(
  job: Job,
  path: string,
  wanted?: Encoding | null,
): Promise<{ content: string; encoding: Encoding; size: number }> {
  const bytes = await load(job, path);
  const encoding = wanted === "base64" ? wanted : detectEncoding(bytes);
  return { content: decode(bytes, encoding), encoding, size: bytes.length };
}

export async function writeFile(
  job: Job,
  path: string,
  content: string,
  wanted?: Encoding | null,
): Promise<{ encoding: Encoding; size: number }> {
  // No encoding, base64 in lines included, takes two characters for a byte.
  if (content.length > 2 * limits.managedFileBytes) throw tooLarge(path);
  const encoding = wanted ?? (await presentEncoding(job, path));
  const bytes = encode(content, encoding);
  if (bytes.length > limits.managedFileBytes) throw tooLarge(path);
  await job.tree.write(path, slices(bytes, MiB));
  return { encoding, size: bytes.length };
}

async function presentEncoding(job: Job, path: string): Promise<Encoding> {
  const existing = await lookUp(job.tree, path, true);
  // What is too large to read is being replaced, not edited.
  if (existing?.kind !== "file" || existing.size > limits.managedFileBytes) return "utf-8";
  return detectEncoding(await load(job, path));
}

export async function makeFile({ tree }: Job, path: string): Promise<void> {
  await requireFree(tree, path);
  // Appending nothing spares a file that has appeared since.
  await tree.write(path, [], { append: true });
}

export async function deleteAll({ tree, signal }: Job, paths: string[]): Promise<void> {
  if (paths.includes("."))
    throw new HostlerError("invalid_request", "refusing to delete the root; name an entry in it");
  for (const path of paths) await tree.stat(path);
  for (const path of paths) {
    checkSignal(signal);
    await tree.remove(path);
  }
}

export async function pack({ tree, signal }: Job, paths: string[], target: string): Promise<void> {
  await requireFree(tree, target);
  await archive(tree, paths, target, signal);
}

export async function checkTransfer({ tree }: Job, from: string, to: string): Promise<FsEntry> {
  const entry = await tree.stat(from);
  if (from === "." || to.startsWith(`${from}/`)) throw intoItself(from);
  await requireFree(tree, to);
  return entry;
}

export async function move(job: Job, from: string, to: string): Promise<void> {
  await checkTransfer(job, from, to);
  await job.tree.rename(from, to);
}

/** The copy gets its name only once it is whole. Links stay links; pipes and devices in a folder are left out. */
export async function copy(job: Job, from: string, to: string): Promise<void> {
  const { tree, signal } = job;
  const top = await checkTransfer(job, from, to);
  const draftName = temporaryName();
  const draft = namedIn(posix.dirname(to), draftName);
  const place = async ({ kind, path, link, mode, mtime }: FsEntry, target: string): Promise<void> => {
    checkSignal(signal);
    if (kind === "dir") await tree.makeDirectory(target);
    else if (kind === "symlink") await tree.symlink(link ?? "", target);
    else await tree.write(target, tree.read(path), { mode: mode & 0o777, mtime: mtime ?? undefined });
  };
  try {
    await place({ ...top, path: from }, draft);
    if (top.kind === "dir") {
      const below = await listNamed(tree, from);
      // Links can hide from the paths that the target is inside the source.
      if (below.some(({ name }) => name.endsWith(draftName))) throw intoItself(from);
      for (const entry of below) if (entry.kind !== "other") await place(entry, `${draft}/${entry.name}`);
      for (const { kind, name, mode, mtime } of [...below.reverse(), { ...top, name: "." }]) {
        if (kind === "dir") await tree.setAttributes(posix.join(draft, name), { mode: mode & 0o777, mtime });
      }
    }
    await move(job, draft, to);
  } catch (error) {
    await tree.remove(draft).catch(() => {});
    throw error;
  }
}
