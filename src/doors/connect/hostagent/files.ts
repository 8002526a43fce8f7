import { posix } from "node:path";
import type { MessageInitShape } from "@bufbuild/protobuf";
import type { GuestFiles } from "../../../channel/files.js";
import type { Grant } from "../../../core/authority/authority.js";
import { streamFromGuest, withGuest } from "../../../core/operations/use.js";
import { opening } from "../../../http/streams.js";
import { gather, requireUnarySize, slices } from "../../../wire/bytes.js";
import { HostlerError } from "../../../wire/errors.js";
import type { FsEntry } from "../../../wire/fs-ops.js";
import type { FileEntrySchema, WriteFileStreamRequest } from "../../../wire/gen/hostagent/v1/hostagent_pb.js";
import { KiB } from "../../../wire/limits.js";
import type { Door } from "../door.js";
import type { Handlers } from "./handlers.js";

/** The most that Wrenn's clients have ever been sent at once. */
const CHUNK_BYTES = 64 * KiB;

type Names = `${"read" | "write"}File${"" | "Stream"}` | "listDir" | "makeDir" | "removePath";

export function fileHandlers({ core }: Door): Handlers<Names> {
  const withFiles = <T>(grant: Grant, signal: AbortSignal, work: (files: GuestFiles) => Promise<T>): Promise<T> =>
    withGuest(core, grant, signal, (guest) => work(guest.files(signal)));

  return {
    writeFile: async ({ path, content }, { grant, signal }) => {
      requireUnarySize(content.length, "the file", "WriteFileStream");
      await withFiles(grant, signal, (files) => files.write(path, [content]));
      return {};
    },
    writeFileStream: async (messages, { grant, signal }) => {
      const [{ content }, rest] = await opening(messages);
      if (content.case !== "meta") throw new HostlerError("invalid_request", "the first message must be `meta`");
      await withFiles(grant, signal, (files) => files.write(content.value.path, chunksOf(rest)));
      return {};
    },
    readFile: ({ path }, { grant, signal }) =>
      withFiles(grant, signal, async (files) => ({
        content: await gather(files.read(path), "the file", "ReadFileStream", signal),
      })),
    readFileStream: async function* ({ path }, { grant, signal }) {
      for await (const data of streamFromGuest(core, grant, signal, (guest) => guest.files(signal).read(path))) {
        for (const chunk of slices(data, CHUNK_BYTES)) yield { chunk };
      }
    },
    listDir: ({ path, depth }, { grant, signal }) =>
      withFiles(grant, signal, async (files) => ({
        entries: (await files.list(path || ".", depth)).map(fileEntry),
      })),
    makeDir: ({ path }, { grant, signal }) =>
      withFiles(grant, signal, async (files) => ({
        entry: fileEntry(await files.makeDirectory(path, { exclusive: true })),
      })),
    removePath: ({ path }, { grant, signal }) =>
      withFiles(grant, signal, (files) => files.remove(path).then(() => ({}))),
  };
}

async function* chunksOf(messages: AsyncIterable<WriteFileStreamRequest>): AsyncGenerator<Uint8Array> {
  for await (const { content } of messages) {
    if (content.case === "meta") throw new HostlerError("invalid_request", "only the first message may be `meta`");
    if (content.case === "chunk") yield content.value;
  }
}

/** As `ls -l` has them: a set-id or sticky bit takes the place of an x, in capitals if that is not set. */
function modeLetters(mode: number): string {
  const triples = [..."sst"].map((special, index) => {
    const bits = mode >> (6 - 3 * index);
    const last = mode & (0o4000 >> index) ? special.toUpperCase() + special : "-x";
    return (bits & 4 ? "r" : "-") + (bits & 2 ? "w" : "-") + last[bits & 1];
  });
  return triples.join("");
}

function fileEntry(entry: FsEntry): MessageInitShape<typeof FileEntrySchema> {
  const { kind, mode } = entry.resolved ?? entry;
  const isLink = entry.kind === "symlink";
  return {
    name: posix.basename(entry.path),
    path: entry.path,
    type: { file: "file", dir: "directory", symlink: "symlink", other: "unknown" }[kind],
    size: BigInt(entry.size),
    mode: mode & 0o7777,
    permissions: (isLink ? "L" : kind === "dir" ? "d" : "-") + modeLetters(mode),
    owner: entry.owner ?? `${entry.uid}`,
    group: entry.group ?? `${entry.gid}`,
    modifiedAt: BigInt(entry.mtime ?? 0),
    symlinkTarget: isLink ? (entry.resolved?.path ?? entry.link ?? undefined) : undefined,
  };
}
