import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
import type { FileTree } from "../../../core/file-tree.js";
import { jailOf } from "../../../core/instances/maintenance.js";
import { streamFromGuest, withGuest } from "../../../core/operations/use.js";
import { dataOf, opening } from "../../../http/streams.js";
import type { FsEntry } from "../../../wire/fs-ops.js";
import type { FileInfoSchema, FileService } from "../../../wire/gen/hostler/v1/file_pb.js";
import { type Door, reach } from "../door.js";

export function fileHandlers(door: Door): ServiceImpl<typeof FileService> {
  const { core, instances } = door;
  const withFiles = <T>(sandbox: string, signal: AbortSignal, work: (files: FileTree) => Promise<T>): Promise<T> => {
    const jail = jailOf(instances.find(reach(door, sandbox)), signal);
    return jail
      ? work(jail)
      : withGuest(core, reach(door, core.registry.idOf(sandbox)), signal, (guest) => work(guest.files(signal)));
  };
  const change = (sandbox: string, signal: AbortSignal, work: (files: FileTree) => Promise<void>): Promise<object> =>
    withFiles(sandbox, signal, work).then(() => ({}));

  return {
    read: async function* ({ sandbox, path }, { signal }) {
      const id = core.registry.idOf(sandbox);
      const jailed = jailOf(instances.find(reach(door, sandbox)), signal)?.read(path);
      for await (const data of jailed ??
        streamFromGuest(core, reach(door, id), signal, (guest) => guest.files(signal).read(path)))
        yield { data };
    },
    write: async (messages, { signal }) => {
      const [first, rest] = await opening(messages);
      const { sandbox, path, mode, append } = first;
      return change(sandbox, signal, (files) =>
        files.write(path, dataOf(first, rest), { mode, append, mtime: mtimeOf(first) }),
      );
    },
    stat: ({ sandbox, path, followLinks }, { signal }) =>
      withFiles(sandbox, signal, (files) => files.stat(path, followLinks).then(fileInfo)),
    listDirectory: ({ sandbox, path, depth }, { signal }) =>
      withFiles(sandbox, signal, async (files) => ({ entries: (await files.list(path, depth)).map(fileInfo) })),
    makeDirectory: ({ sandbox, path, mode }, { signal }) =>
      withFiles(sandbox, signal, (files) => files.makeDirectory(path, { mode }).then(fileInfo)),
    remove: ({ sandbox, path }, { signal }) => change(sandbox, signal, (files) => files.remove(path)),
    rename: ({ sandbox, from, to }, { signal }) => change(sandbox, signal, (files) => files.rename(from, to)),
    symlink: ({ sandbox, path, target }, { signal }) => change(sandbox, signal, (files) => files.symlink(target, path)),
    setAttributes: (request, { signal }) =>
      change(request.sandbox, signal, (files) =>
        files.setAttributes(request.path, { mode: request.mode, mtime: mtimeOf(request) }),
      ),
  };
}

function mtimeOf({ modifiedAtSec }: { modifiedAtSec?: bigint | undefined }): number | undefined {
  return modifiedAtSec === undefined ? undefined : Number(modifiedAtSec);
}

function fileInfo({
  path,
  kind,
  size,
  mode,
  uid,
  gid,
  owner,
  group,
  mtime,
  link,
}: FsEntry): MessageInitShape<typeof FileInfoSchema> {
  return {
    path,
    type: kind === "dir" ? "directory" : kind,
    size: BigInt(size),
    mode: mode & 0o7777,
    owner: owner ?? `${uid}`,
    group: group ?? `${gid}`,
    modifiedAtSec: BigInt(mtime ?? 0),
    linkTarget: link ?? "",
  };
}
