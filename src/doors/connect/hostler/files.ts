import type { MessageInitShape } from "@bufbuild/protobuf";
import type { FileTree } from "../../../core/file-tree.js";
import { type FileAccess, readFileAt, watchFilesAt, withFilesAt } from "../../../core/instances/files.js";
import { dataOf, opening } from "../../../http/streams.js";
import type { FsEntry } from "../../../wire/fs-ops.js";
import type { FileInfoSchema, FileService } from "../../../wire/gen/hostler/v1/file_pb.js";
import type { Door, Granted, Handlers } from "../door.js";

interface Target {
  user: string;
  metadata?: Record<string, string>;
}

export function fileHandlers({ core, instances }: Door): Handlers<typeof FileService> {
  const accessOf = ({ user, metadata = {} }: Target, { grant, signal }: Granted): FileAccess => {
    const keepsMetadata = Object.keys(metadata).length > 0;
    return { grant, instance: instances.find(grant.id), user, keepsMetadata, signal };
  };
  const withFiles = <T>(target: Target, call: Granted, work: (files: FileTree) => Promise<T>): Promise<T> =>
    withFilesAt(core, accessOf(target, call), work);
  const change = (target: Target, call: Granted, work: (files: FileTree) => Promise<void>): Promise<object> =>
    withFiles(target, call, work).then(() => ({}));

  return {
    read: async function* (request, call) {
      for await (const data of readFileAt(core, accessOf(request, call), request.path)) yield { data };
    },
    write: async (messages, call) => {
      const [first, rest] = await opening(messages);
      const { path, mode, append, metadata, clearMetadata } = first;
      return change(first, call, (files) =>
        files.write(path, dataOf(first, rest), { mode, append, mtime: mtimeOf(first), metadata, clearMetadata }),
      );
    },
    stat: (request, call) =>
      withFiles(request, call, (files) => files.stat(request.path, request.followLinks).then(fileInfo)),
    listDirectory: (request, call) =>
      withFiles(request, call, async (files) => ({
        entries: (await files.list(request.path, request.depth)).map(fileInfo),
      })),
    makeDirectory: ({ path, mode, exclusive, ...target }, call) =>
      withFiles(target, call, (files) => files.makeDirectory(path, { mode, exclusive }).then(fileInfo)),
    remove: (request, call) => change(request, call, (files) => files.remove(request.path)),
    rename: (request, call) => change(request, call, (files) => files.rename(request.from, request.to)),
    symlink: (request, call) => change(request, call, (files) => files.symlink(request.target, request.path)),
    setAttributes: (request, call) =>
      change(request, call, (files) =>
        files.setAttributes(request.path, { mode: request.mode, mtime: mtimeOf(request) }),
      ),
    watch: async function* (request, call) {
      const batches = watchFilesAt(core, accessOf(request, call), request.path, request.recursive);
      for await (const changes of batches) yield { changes };
    },
  };
}

function mtimeOf({ modifiedAtSec }: { modifiedAtSec?: bigint | undefined }): number | undefined {
  return modifiedAtSec === undefined ? undefined : Number(modifiedAtSec);
}

function outline({ path, kind, mode }: Pick<FsEntry, "path" | "kind" | "mode">): {
  path: string;
  type: string;
  mode: number;
} {
  return { path, type: kind === "dir" ? "directory" : kind, mode: mode & 0o7777 };
}

function fileInfo(entry: FsEntry): MessageInitShape<typeof FileInfoSchema> {
  const { size, uid, gid, owner, group, mtime, mtime_ms, link, resolved, metadata } = entry;
  return {
    ...outline(entry),
    size: BigInt(size),
    owner: owner ?? `${uid}`,
    group: group ?? `${gid}`,
    modifiedAtSec: BigInt(mtime ?? 0),
    modifiedAtMs: BigInt(mtime_ms ?? (mtime ?? 0) * 1000),
    linkTarget: link ?? "",
    resolved: resolved ? outline(resolved) : undefined,
    metadata: Object.fromEntries((metadata ?? []).map(({ key, value }) => [key, value])),
  };
}
