import { posix } from "node:path";
import type { FileTree } from "../core/file-tree.js";
import { HostlerError } from "../wire/errors.js";
import { copy, deleteAll, makeFile, move, pack, readFile, writeFile } from "./actions.js";
import { extract } from "./archives.js";
import { checkSignal } from "./failures.js";
import { isFolder, listNamed, lookUp } from "./lookup.js";
import { namedIn, relativePath } from "./paths.js";
import { type FileRequest, parseRequest, required } from "./request.js";
import { type Operation, vueFinderOperations } from "./vuefinder.js";

function pathIn(request: FileRequest, key: "path" | "dest" = "path"): string {
  return relativePath(required(request, key));
}

/** What is to be made: `name` in the folder `path`, or else `path` itself. */
function newPath(request: FileRequest): string {
  return request.name == null ? pathIn(request) : namedIn(relativePath(request.path ?? ""), request.name);
}

/** As with `mv` and `cp`, a `dest` that is a folder receives the entry under its own name. */
function transfer(carry: typeof move): Operation {
  return async (job, request) => {
    const [from, dest] = [pathIn(request), pathIn(request, "dest")];
    const into = request.dest?.endsWith("/") || (await lookUp(job.tree, dest, true))?.kind === "dir";
    const path = into ? posix.join(dest, posix.basename(from)) : dest;
    await carry(job, from, path);
    return { path };
  };
}

const operations: Record<string, Operation> = {
  list: async ({ tree }, request) => ({
    entries: (await listNamed(tree, relativePath(request.path ?? ""), 1)).map((entry) => ({
      name: entry.name,
      path: relativePath(entry.path),
      is_dir: isFolder(entry),
      size: entry.size,
      modified: new Date((entry.mtime ?? Number.NaN) * 1000).toJSON(),
    })),
  }),
  read: (job, request) => readFile(job, pathIn(request), request.encoding),
  write: (job, request) => writeFile(job, pathIn(request), required(request, "content"), request.encoding),
  delete: async (job, request) => {
    const path = pathIn(request);
    await deleteAll(job, [path]);
    return { path };
  },
  rename: async (job, request) => {
    const from = pathIn(request);
    const byDest = request.name == null && request.dest != null;
    const path = byDest ? pathIn(request, "dest") : namedIn(posix.dirname(from), required(request, "name"));
    await move(job, from, path);
    return { path };
  },
  mkdir: async ({ tree }, request) => {
    const path = newPath(request);
    await tree.makeDirectory(path);
    return { path };
  },
  mkfile: async (job, request) => {
    const path = newPath(request);
    await makeFile(job, path);
    return { path };
  },
  move: transfer(move),
  copy: transfer(copy),
  archive: async (job, request) => {
    const path = pathIn(request, "dest");
    await pack(job, request.paths?.map(relativePath) ?? [pathIn(request)], path);
    return { path };
  },
  extract: async ({ tree, signal }, request) => {
    const from = pathIn(request);
    const path = request.dest == null ? posix.dirname(from) : pathIn(request, "dest");
    await extract(tree, { path: from }, path, signal);
    return { path };
  },
  ...vueFinderOperations,
};

/** Carries out one request of a panel's file manager, and returns the reply's `data`. */
export async function manageFiles(tree: FileTree, request: unknown, signal: AbortSignal): Promise<unknown> {
  checkSignal(signal);
  const parsed = parseRequest(request);
  const name = parsed.op ?? parsed.func ?? "";
  const operation = Object.hasOwn(operations, name) ? operations[name] : undefined;
  if (!operation) {
    const known = Object.keys(operations).join(", ");
    throw new HostlerError("invalid_request", `there is no file operation "${name}"; set "op" to one of ${known}`);
  }
  try {
    return await operation({ tree, signal }, parsed);
  } catch (error) {
    throw HostlerError.from(error);
  }
}
