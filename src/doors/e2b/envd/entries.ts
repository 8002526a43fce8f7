// Our files, as E2B describes its own.
import { posix } from "node:path";
import type { FileInfo } from "../../../wire/gen/hostler/v1/file_pb.js";

/** E2B keeps a file's metadata in the extended attributes `user.e2b.*`. */
export const METADATA_PREFIX = "e2b.";

const TYPES = new Map([
  ["file", "FILE_TYPE_FILE"],
  ["directory", "FILE_TYPE_DIRECTORY"],
  ["symlink", "FILE_TYPE_SYMLINK"],
]);

export function placeOf(info: FileInfo): { name: string; path: string; metadata: Record<string, string> } {
  const path = posix.resolve("/", info.path);
  const own = Object.entries(info.metadata).filter(([key]) => key.startsWith(METADATA_PREFIX));
  const metadata = Object.fromEntries(own.map(([key, value]) => [key.slice(METADATA_PREFIX.length), value]));
  return { name: posix.basename(path) || "/", path, metadata };
}

/** A link has the type and the mode of what it leads to, unless it dangles. */
export function entryOf(info: FileInfo): object {
  const { type, mode } = info.resolved ?? info;
  const letters = [..."rwxrwxrwx"].map((letter, index) => (info.mode & (0o400 >> index) ? letter : "-"));
  // A file's time can be anything, and a protobuf timestamp cannot.
  const modifiedMs = Math.min(Math.max(0, Number(info.modifiedAtMs)), Date.UTC(9999, 0));
  return {
    ...placeOf(info),
    type: TYPES.get(type) ?? "FILE_TYPE_UNSPECIFIED",
    size: `${info.size}`,
    mode: mode & 0o777,
    permissions: (info.type === "directory" ? "d" : info.type === "symlink" ? "L" : "-") + letters.join(""),
    owner: info.owner,
    group: info.group,
    modifiedTime: new Date(modifiedMs).toISOString(),
    symlinkTarget:
      info.type === "symlink"
        ? (info.resolved?.path ?? posix.resolve("/", info.path, "..", info.linkTarget))
        : undefined,
  };
}
