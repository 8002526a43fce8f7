// Replacing a file in a jail. After a failure it has all of its old content.
import { constants } from "node:fs";
import { type FileHandle, open, rename, unlink } from "node:fs/promises";
import { tmpdir } from "node:os";
import type { Pin } from "../linux/beneath.js";
import { AT_FDCWD, libc } from "../linux/libc.js";
import { StagedContent, UNWRITABLE_FOLDER } from "../linux/staged-content.js";
import { copyXattrs } from "../linux/xattrs.js";
import type { ByteSource } from "../wire/bytes.js";
import { errnoOf, hasCode, ignoring, unless } from "../wire/errors.js";
import { temporaryName } from "../wire/names.js";
import { checkedChunks, NEW_FILE_MODE, openPinned, pour, requireRegular, type Writing } from "./contents.js";
import { CANNOT_CHOWN, SAFE_BITS } from "./root.js";

const linkat = libc("int linkat(int, const char *, int, const char *, int)");

const O_TMPFILE = 0o20000000 | constants.O_DIRECTORY;
const AT_SYMLINK_FOLLOW = 0x400;
/** The file is read-only, or a program that is running. A rename needs no access to it. */
const CANNOT_OVERWRITE = ["EACCES", "EPERM", "ETXTBSY", "EAGAIN"];

/**
 * A new file is renamed over the old one, so that a reader sees all of either. Where a rename would lose a hard link or
 * the owner, or is not possible, the old file is overwritten once all of the content has arrived.
 */
export async function replaceFile(writing: Writing, content: ByteSource): Promise<void> {
  const { root, parent, name, path } = writing;
  using old = unless(["ENOENT"], () => parent.child(name));
  const stats = old?.stat();
  if (stats) requireRegular(stats, path);
  const overwritten = async (): Promise<boolean> => old !== undefined && (await overwrite(writing, old, content));
  if (old && (old.stat().nlink > 1 || old.mountId() !== parent.mountId()) && (await overwritten())) return;

  let draft: Draft;
  try {
    draft = await Draft.open(parent);
  } catch (error) {
    if (UNWRITABLE_FOLDER.includes(errnoOf(error) ?? "") && (await overwritten())) return;
    throw error;
  }
  try {
    // First, so that the bytes count against the owner's quota.
    const { uid, gid } = stats ?? root.ownerIn(parent);
    const hasOwner = await draft.file.chown(uid, gid).then(() => true, ignoring(...CANNOT_CHOWN));
    if (!hasOwner && (await overwritten())) return;
    await pour(content, draft.file, writing.signal);
    if (old) copyXattrs(old.path, draft.file.fd);
    await draft.file.chmod((writing.mode ?? stats?.mode ?? NEW_FILE_MODE) & SAFE_BITS);
    if (writing.mtime !== undefined) await draft.file.utimes(new Date(), new Date(writing.mtime * 1000));
    await draft.file.sync();
    await draft.renameTo(name);
  } finally {
    await draft.close();
  }
}

/** False, with `content` unread, if the old file may not be written. A hard link to another user's file may not. */
async function overwrite(writing: Writing, old: Pin, content: ByteSource): Promise<boolean> {
  const { root, parent, path, mode, mtime, signal } = writing;
  const file = await openPinned(root, old, path, constants.O_WRONLY).catch((error: unknown) =>
    hasCode(error, "forbidden") ? undefined : ignoring(...CANNOT_OVERWRITE)(error),
  );
  if (!file) return false;
  const staged = new StagedContent([parent.path, tmpdir()]);
  try {
    for await (const chunk of checkedChunks(content, signal)) await staged.add(chunk);
    // The kernel lets root change a set-id program and keep its bits.
    const before = (await file.stat()).mode & 0o7777;
    if (before & ~SAFE_BITS) await file.chmod(before & SAFE_BITS).catch(ignoring("EPERM"));
    await staged.moveInto(file);
    // Only a file's owner may set these.
    if (mode !== undefined) await file.chmod(mode & SAFE_BITS).catch(ignoring("EPERM"));
    if (mtime !== undefined) await file.utimes(new Date(), new Date(mtime * 1000)).catch(ignoring("EPERM"));
    await file.sync().catch(ignoring("EINVAL"));
    return true;
  } finally {
    await Promise.all([staged.close(), file.close()]);
  }
}

/** A file being written. Where the filesystem allows, it has no name yet, so a kill of the agent leaves nothing. */
class Draft {
  private constructor(
    private readonly parent: Pin,
    readonly file: FileHandle,
    private path: string | undefined,
  ) {}

  static async open(parent: Pin): Promise<Draft> {
    const unnamed = await open(parent.path, O_TMPFILE | constants.O_WRONLY, 0o600).catch(ignoring("ENOTSUP"));
    if (unnamed) return new Draft(parent, unnamed, undefined);
    const path = `${parent.path}/${temporaryName()}`;
    return new Draft(parent, await open(path, "wx", 0o600), path);
  }

  async renameTo(name: string): Promise<void> {
    // A link cannot replace a file, so the draft has a name of its own for a moment.
    if (this.path === undefined) {
      const path = `${this.parent.path}/${temporaryName()}`;
      linkat(AT_FDCWD, `/proc/self/fd/${this.file.fd}`, AT_FDCWD, path, AT_SYMLINK_FOLLOW);
      this.path = path;
    }
    await rename(this.path, this.parent.entry(name));
    this.path = undefined;
  }

  async close(): Promise<void> {
    if (this.path !== undefined) await unlink(this.path).catch(() => {});
    await this.file.close();
  }
}
