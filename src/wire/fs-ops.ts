// The file operations of the guest protocol. The larger schemas are lazy, as a guest agent starts without them.
import * as z from "zod/mini";
import { count, flag, list, maybe, seconds, text, u32 } from "./fields.js";

const kind = z.enum(["file", "dir", "symlink", "other"]);

/** Extended attributes of the `user.` namespace, without that prefix. */
const metadata = list(z.object({ key: text, value: text }));

const fsEntry = z.lazy(() =>
  z.object({
    path: text,
    kind,
    size: count,
    /** The whole st_mode, type bits included. */
    mode: u32,
    modified: maybe(seconds),
    uid: u32,
    gid: u32,
    atime: maybe(seconds),
    mtime: maybe(seconds),
    // Our additions, which save the host a round trip per entry.
    owner: maybe(text),
    group: maybe(text),
    /** A link's own text. */
    link: maybe(text),
    /** Where a link ends up; absent when it dangles. */
    resolved: maybe(z.object({ path: text, kind, mode: u32 })),
    mtime_ms: maybe(seconds),
    metadata: maybe(metadata),
  }),
);
export type FsEntry = z.output<typeof fsEntry>;

const attrs = z.lazy(() =>
  z.object({
    mode: maybe(u32),
    uid: maybe(u32),
    gid: maybe(u32),
    size: maybe(count),
    atime: maybe(seconds),
    mtime: maybe(seconds),
  }),
);
export type FsAttrs = z.output<typeof attrs>;

const options = z.lazy(() =>
  z.object({
    read: flag,
    write: flag,
    append: flag,
    create: flag,
    truncate: flag,
    create_new: flag,
    mode: maybe(u32),
    /** Our addition. The handle takes one `Write`, of the whole file, which has no effect unless it succeeds. */
    replace: maybe(flag),
  }),
);
export type OpenOptions = z.output<typeof options>;

const path = z.object({ path: text });
const pair = z.object({ src: text, dst: text });
const handle = z.object({ handle: count });
const range = z.object({ handle: count, offset: count, len: maybe(count) });

const everyOp = () =>
  z.strictObject({
    RealPath: path,
    ReadLink: path,
    Stat: z.object({ path: text, follow_symlink: flag }),
    SetStat: z.object({ path: text, follow_symlink: flag, attrs }),
    List: path,
    Symlink: z.object({ target: text, link_path: text }),
    Mkdir: z.object({ path: text, mode: maybe(u32) }),
    Remove: path,
    RemoveDir: z.object({ path: text, recursive: flag }),
    Copy: pair,
    Rename: pair,
    OpenFile: z.object({ path: text, options }),
    OpenDir: path,
    ReadDir: z.object({ handle: count, limit: maybe(u32) }),
    Read: range,
    Write: range,
    FStat: handle,
    FSetStat: z.object({ handle: count, attrs }),
    CloseHandle: handle,
    // Our additions.
    /** First removes the keys that begin with `clear`. */
    FSetMetadata: z.object({ handle: count, clear: maybe(text), metadata }),
    /** Answers with data frames, each a batch of changes in JSON. The first is empty, and says that it has begun. */
    Watch: z.object({ path: text, recursive: flag }),
  });
export type FsOps = z.output<ReturnType<typeof everyOp>>;

/** A map whose one key names the operation. */
export const fsOp = z.lazy(() =>
  z.partial(everyOp()).check(z.refine((op) => Object.keys(op).length === 1, "expected one operation")),
);
export type FsOp = z.output<typeof fsOp>;

export const fsChanges = list(
  z.object({ name: text, type: z.enum(["create", "write", "remove", "rename", "attributes"]) }),
);
export type FsChange = z.output<typeof fsChanges>[number];

export const fsResult = z.lazy(() =>
  z.partial(z.object({ Path: text, Stat: fsEntry, List: list(fsEntry), Handle: count })),
);
export type FsResult = z.output<typeof fsResult>;
