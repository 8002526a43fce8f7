// E2B's `filesystem.Filesystem`. The content of files goes by plain HTTP.
import * as z from "zod/mini";
import { HostlerError, hasCode } from "../../../wire/errors.js";
import { flag, maybe, text, u32 } from "../../../wire/fields.js";
import { type Inside, type Method, stream, unary } from "./connect.js";
import { entryOf } from "./entries.js";

const EVENT_TYPES: Record<string, string> = {
  create: "EVENT_TYPE_CREATE",
  write: "EVENT_TYPE_WRITE",
  remove: "EVENT_TYPE_REMOVE",
  rename: "EVENT_TYPE_RENAME",
  attributes: "EVENT_TYPE_CHMOD",
};

/** JSON leaves an empty path out, and E2B takes it for the user's home. */
const place = z.pipe(
  maybe(text),
  z.transform((path) => path || "."),
);
const watching = z.object({ path: place, recursive: maybe(flag), includeEntry: maybe(flag) });

async function stat({ api, sandbox, user, signal }: Inside, path: string): Promise<{ entry: object }> {
  const info = await api.files.stat({ sandbox, path, user }, { signal }).catch((error: unknown) => {
    // Nothing exists beneath a file.
    throw error instanceof HostlerError && error.details.errno === "ENOTDIR"
      ? new HostlerError("not_found", error.message)
      : error;
  });
  return { entry: entryOf(info) };
}

async function* watch(
  { path, recursive, includeEntry }: z.output<typeof watching>,
  inside: Inside,
): AsyncGenerator<object, void> {
  const { api, sandbox, user, signal } = inside;
  const unlessGone = (error: unknown): undefined => {
    if (!hasCode(error, "not_found")) throw error;
  };
  let begun = false;
  for await (const { changes } of api.files.watch({ sandbox, path, user, recursive: recursive ?? false }, { signal })) {
    if (!begun) yield { start: {} };
    begun = true;
    for (const { name, type } of changes) {
      const hasEntry = includeEntry && type !== "remove" && type !== "rename";
      const found = hasEntry ? await stat(inside, `${path}/${name}`).catch(unlessGone) : undefined;
      yield { filesystem: { name, type: EVENT_TYPES[type], ...found } };
    }
  }
}

export const filesystemMethods: Record<string, Method> = {
  Stat: unary(z.object({ path: place }), ({ path }, inside) => stat(inside, path)),
  MakeDir: unary(z.object({ path: place }), async ({ path }, { api, sandbox, user, signal }) => ({
    entry: entryOf(await api.files.makeDirectory({ sandbox, path, user, exclusive: true }, { signal })),
  })),
  Move: unary(z.object({ source: text, destination: text }), async ({ source: from, destination: to }, inside) => {
    const { api, sandbox, user, signal } = inside;
    await api.files.rename({ sandbox, from, to, user }, { signal });
    return stat(inside, to);
  }),
  ListDir: unary(
    z.object({ path: place, depth: maybe(u32) }),
    async ({ path, depth }, { api, sandbox, user, signal }) => ({
      entries: (await api.files.listDirectory({ sandbox, path, user, depth: depth ?? 1 }, { signal })).entries.map(
        entryOf,
      ),
    }),
  ),
  Remove: unary(z.object({ path: place }), async ({ path }, { api, sandbox, user, signal }) => {
    await api.files.remove({ sandbox, path, user }, { signal });
    return {};
  }),
  WatchDir: stream(watching, { keepalive: {} }, watch),
};
