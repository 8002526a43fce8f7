// The `fm_*` forms, with the fields and replies of VueFinder 4.
import { posix } from "node:path";
import { HostlerError } from "../wire/errors.js";
import type { FsEntry } from "../wire/fs-ops.js";
import { MiB } from "../wire/limits.js";
import { checkTransfer, copy, deleteAll, type Job, makeFile, move, pack, readFile, writeFile } from "./actions.js";
import { extract } from "./archives.js";
import { isFolder, listNamed } from "./lookup.js";
import { namedIn, relativePath } from "./paths.js";
import { type FileRequest, required } from "./request.js";

export type Operation = (job: Job, request: FileRequest) => Promise<unknown>;

const STORAGE = "local";
const ARCHIVE_ENDING = /\.(zip|tar\.gz|tgz|tar)$/i;
const sizes = { all: [0, Infinity], small: [0, MiB], medium: [MiB, 10 * MiB], large: [10 * MiB, Infinity] } as const;

/** The panel picks its editor or viewer by these. */
const mimeTypes: [RegExp, string][] = [
  [/^(txt|log|cfg|conf|ini|properties|toml|ya?ml|xml|md|csv|cs|lua|js|py|sh|bat|env|acf|vdf)$/, "text/plain"],
  [/^json$/, "application/json"],
  [/^zip$/, "application/zip"],
  [/^t?gz$/, "application/gzip"],
  [/^tar$/, "application/x-tar"],
  [/^png$/, "image/png"],
  [/^jpe?g$/, "image/jpeg"],
  [/^gif$/, "image/gif"],
  [/^pdf$/, "application/pdf"],
];

function fromAddress(address: string | null | undefined): string {
  const [prefix = "", storage = STORAGE] = /^([\w-]+):\/\//.exec(address ?? "") ?? [];
  if (storage === STORAGE) return relativePath((address ?? "").slice(prefix.length));
  throw new HostlerError("invalid_request", `there is no storage "${storage}"; start the path with ${STORAGE}://`);
}

function toAddress(path: string): string {
  return `${STORAGE}://${path === "." ? "" : path}`;
}

function shown(entry: FsEntry): Record<string, unknown> {
  const path = relativePath(entry.path);
  const folder = isFolder(entry);
  const extension = folder ? "" : posix.extname(path).slice(1);
  const known = mimeTypes.find(([pattern]) => pattern.test(extension.toLowerCase()))?.[1];
  return {
    dir: toAddress(posix.dirname(path)),
    basename: posix.basename(path),
    extension,
    path: toAddress(path),
    storage: STORAGE,
    type: folder ? "dir" : "file",
    file_size: folder ? null : entry.size,
    last_modified: entry.mtime ?? null,
    mime_type: folder ? null : (known ?? "application/octet-stream"),
    visibility: entry.mode & 0o004 ? "public" : "private",
  };
}

function listing(folder: string, entries: FsEntry[]): Record<string, unknown> {
  return { storages: [STORAGE], dirname: toAddress(folder), read_only: false, files: entries.map(shown) };
}

/** A change is answered with the folder that the panel is showing, which is `path`. */
function thenList(change: (job: Job, request: FileRequest, folder: string) => Promise<unknown>): Operation {
  return async (job, request) => {
    const folder = fromAddress(request.path);
    await change(job, request, folder);
    return listing(folder, await listNamed(job.tree, folder, 1));
  };
}

function transfer(carry: typeof move): Operation {
  return thenList(async (job, request) => {
    const destination = fromAddress(request.destination ?? request.item ?? required(request, "destination"));
    const sources = (request.items ?? required(request, "sources")).map(fromAddress);
    const pairs = sources.map((from) => [from, posix.join(destination, posix.basename(from))] as const);
    // All are checked first, so that a clash does not leave half of a selection moved.
    if (new Set(pairs.map(([, to]) => to)).size < pairs.length) {
      throw new HostlerError("conflict", "two of the sources have the same name; take them one at a time");
    }
    for (const [from, to] of pairs) await checkTransfer(job, from, to);
    for (const [from, to] of pairs) await carry(job, from, to);
  });
}

const createFile = thenList((job, request, folder) => makeFile(job, namedIn(folder, required(request, "name"))));
const createFolder = thenList(({ tree }, request, folder) =>
  tree.makeDirectory(namedIn(folder, required(request, "name")), { exclusive: true }),
);

export const vueFinderOperations: Record<string, Operation> = {
  fm_list: thenList(async () => {}),
  fm_search: async ({ tree }, { path, filter, deep, size }) => {
    const folder = fromAddress(path);
    const wanted = (filter ?? "").toLowerCase();
    const [least, most] = sizes[size ?? "all"];
    const matches = (entry: FsEntry): boolean =>
      posix.basename(entry.path).toLowerCase().includes(wanted) &&
      (isFolder(entry) ? (size ?? "all") === "all" : entry.size >= least && entry.size < most);
    return listing(folder, (await listNamed(tree, folder, deep ? undefined : 1)).filter(matches));
  },
  fm_preview: (job, request) => readFile(job, fromAddress(required(request, "path")), request.encoding),
  fm_download: async (job, request) => {
    const path = fromAddress(required(request, "path"));
    return { name: posix.basename(path), ...(await readFile(job, path, "base64")) };
  },
  fm_save: (job, request) =>
    writeFile(job, fromAddress(required(request, "path")), required(request, "content"), request.encoding),
  fm_upload: thenList((job, request, folder) => {
    // The name has slashes when a whole folder is uploaded.
    const path = relativePath(`${folder}/${relativePath(required(request, "name"))}`);
    return writeFile(job, path, required(request, "content"), request.encoding ?? "base64");
  }),
  fm_create_file: createFile,
  fm_mkfile: createFile,
  fm_create_folder: createFolder,
  fm_mkdir: createFolder,
  fm_rename: thenList((job, request) => {
    const from = fromAddress(required(request, "item"));
    return move(job, from, namedIn(posix.dirname(from), required(request, "name")));
  }),
  fm_delete: thenList((job, request) => deleteAll(job, required(request, "items").map(fromAddress))),
  fm_copy: transfer(copy),
  fm_move: transfer(move),
  fm_archive: thenList((job, request, folder) => {
    const target = namedIn(folder, required(request, "name"));
    return pack(
      job,
      required(request, "items").map(fromAddress),
      ARCHIVE_ENDING.test(target) ? target : `${target}.zip`,
    );
  }),
  fm_unarchive: thenList(({ tree, signal }, request, folder) => {
    const path = fromAddress(required(request, "item"));
    const stem = posix.basename(path).replace(ARCHIVE_ENDING, "");
    const into = request.destination == null ? namedIn(folder, stem) : fromAddress(request.destination);
    return extract(tree, { path }, into, signal);
  }),
};
