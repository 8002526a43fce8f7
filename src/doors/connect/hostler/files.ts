import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
import type { FileTree } from "../../../core/file-tree.js";
import { type FileAccess, readFileAt, watchFilesAt, withFilesAt } from "../../../core/instances/files.js";
import { dataOf, opening } from "../../../http/streams.js";
import type { FsEntry } from "../../../wire/fs-ops.js";
import type { FileInfoSchema, FileService } from "../../../wire/gen/hostler/v1/file_pb.js";
import { type Door, reach } from "../door.js";

interface Target {
  sandbox: string;
  user: string;
  metadata?: Record<string, string>;
}

export function fileHandlers(door: Door): ServiceImpl<typeof FileService> {
  const { core, instances } = door;
  const accessOf = ({ sandbox, user, metadata = {} }: Target, signal: AbortSignal): FileAccess => {
    const instance = instances.find(sandbox);
    const id = reach(door, instance?.id ?? core.registry.idOf(sandbox));
    return { id, instance, user, keepsMetadata: Object.keys(metadata).length > 0, signal };
  };
  const withFiles = <T>(target: Target, signal: AbortSignal, work: (files: FileTree) => Promise<T>): Promise<T> =>
    withFilesAt(core, accessOf(target, signal), work);
  const change = (target: Target, signal: AbortSignal, work: (files: FileTree) => Promise<void>): Promise<object> =>
    withFiles(target, signal, work).then(() => ({}));

  return {
    read: async function* (request, { signal }) {
      for await (const data of readFileAt(core, accessOf(request, signal), request.path)) yield { data };
    },
    write: async (messages, { signal }) => {
      const [first, rest] = await opening(messages);
      const { path, mode, append, metadata, clearMetadata } = first;
      return change(first, signal, (files) =>
        files.write(path, dataOf(first, rest), { mode, append, mtime: mtimeOf(first), metadata, clearMetadata }),
      );
    },
    stat: (request, { signal }) =>
      withFiles(request, signal, (files) => files.stat(request.path, request.followLinks).then(fileInfo)),
    listDirectory: (request, { signal }) =>
      withFiles(request, signal, async (files) => ({
        entries: (await files.list(request.path, request.depth)).map(fileInfo),
      })),
    makeDirectory: ({ path, mode, exclusive, ...target }, { signal }) =>
      withFiles(target, signal, (files) => files.makeDirectory(path, { mode, exclusive }).then(fileInfo)),
    remove: (request, { signal }) => change(request, signal, (files) => files.remove(request.path)),
    rename: (request, { signal }) => change(request, signal, (files) => files.rename(request.from, request.to)),
    symlink: (request, { signal }) => change(request, signal, (files) => files.symlink(request.target, request.path)),
    setAttributes: (request, { signal }) =>
      change(request, signal, (files) =>
        files.setAttributes(request.path, { mode: request.mode, mtime: mtimeOf(request) }),
      ),
    watch: async function* (request, { signal }) {
      const batches = watchFilesAt(core, accessOf(request, signal), request.path, request.recursive);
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
