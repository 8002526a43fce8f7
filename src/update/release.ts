// A release: a gzipped tar of package.json, dist and node_modules, with a detached minisign signature.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { type ReadEntry, Unpack } from "tar";
import { syncPath } from "../linux/durable.js";
import { makeFoldersSync } from "../linux/folders.js";
import { slices } from "../wire/bytes.js";
import { abortingAt } from "../wire/deadline.js";
import { errnoOf, HostlerError, messageOf } from "../wire/errors.js";
import { KiB, limits } from "../wire/limits.js";
import { verifySignature } from "../wire/minisign.js";
import { decodeText } from "../wire/text.js";
import { download, shown } from "./download.js";
import type { UpdateSettings } from "./settings.js";
import { LAUNCHER } from "./slots.js";
import { PLATFORM, parseReleaseComment } from "./version.js";

const DOWNLOAD_MS = 15 * 60_000;
const SIGNATURE_BYTES = 16 * KiB;

export interface Release {
  version: string;
  archive: Buffer;
}

/** Resolves only with what the release key has signed for this platform. Until then it is in memory alone. */
export function fetchRelease(url: URL, settings: UpdateSettings, signal: AbortSignal): Promise<Release> {
  return abortingAt({ ms: DOWNLOAD_MS, waitingFor: shown(url), signal }, async (bounded) => {
    const beside = Object.assign(new URL(url), { pathname: `${url.pathname}.minisig` });
    const signature = await download(beside, settings, SIGNATURE_BYTES, bounded);
    const archive = await download(url, settings, limits.releaseBytes, bounded);
    const { version, platform } = parseReleaseComment(commentOf(archive, signature, settings));
    if (platform === PLATFORM) return { version, archive };
    throw new HostlerError("unsupported", `the release is for the platform ${platform}, and this host is ${PLATFORM}`);
  });
}

function commentOf(archive: Buffer, signature: Buffer, { key }: UpdateSettings): string {
  try {
    return verifySignature(key, archive, decodeText(signature, "its file")).trustedComment;
  } catch (cause) {
    throw new HostlerError("forbidden", `the release's signature does not hold: ${messageOf(cause)}`, { cause });
  }
}

/** All of `folder` is on the disk when this resolves. */
export async function unpack({ version, archive }: Release, folder: string): Promise<void> {
  makeFoldersSync(folder, 0o700);
  await extract(archive, folder);
  if (!existsSync(join(folder, LAUNCHER))) throw malformed(`it has no ${LAUNCHER}`);
  if (versionIn(folder) !== version) throw malformed(`its package.json is not that of ${version}, as it was signed`);
  for (const name of [...readdirSync(folder, { recursive: true, encoding: "utf8" }), "."])
    await syncPath(join(folder, name));
  await syncPath(dirname(folder));
}

async function extract(archive: Buffer, cwd: string): Promise<void> {
  // The first is told at the end, so that nothing is still being written when the caller clears up.
  const problems: unknown[] = [];
  const filter = (path: string, entry: unknown): boolean => {
    if (!["File", "Directory"].includes((entry as ReadEntry).type))
      problems.push(new Error(`${JSON.stringify(path)} is neither a file nor a folder`));
    return problems.length === 0;
  };
  const onwarn = (_code: string, message: string, data: unknown): void =>
    void problems.push(data instanceof Error ? data : new Error(message));
  const sink = new Unpack({ cwd, filter, onwarn, preserveOwner: false });
  await pipeline(Readable.from(slices(archive, 256 * KiB)), sink).catch((error: unknown) => problems.push(error));
  const [problem] = problems;
  if (problem) throw errnoOf(problem) === "ENOSPC" ? HostlerError.from(problem) : malformed(messageOf(problem));
}

function versionIn(folder: string): unknown {
  try {
    return JSON.parse(readFileSync(join(folder, "package.json"), "utf8")).version;
  } catch {
    return undefined;
  }
}

function malformed(problem: string): HostlerError {
  return new HostlerError("invalid_request", `the release is unusable: ${problem}; make it with "npm run release"`);
}
