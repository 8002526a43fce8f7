// Replaces a small file of settings or keys. After any failure the old file is whole, and no draft stays.
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { errnoOf, unless } from "../wire/errors.js";
import { temporaryName } from "../wire/names.js";
import { UNWRITABLE_FOLDER, writeAllSync } from "./staged-content.js";
import { copyXattrs } from "./xattrs.js";

/** EBUSY is for a file that is a mount point, and EPERM also for an owner that we cannot give to a new file. */
const CANNOT_SWAP = [...UNWRITABLE_FOLDER, "EBUSY", "EINVAL"];

/** An existing file keeps its owner, mode, attributes and links. `mode` is for a new one. */
export function replaceFileSync(path: string, content: string | Uint8Array, mode = 0o666): void {
  const bytes = Buffer.from(content);
  const old = fs.statSync(path, { throwIfNoEntry: false });
  if (!old) swap(path, bytes, mode, undefined);
  else if (!old.isFile()) fs.writeFileSync(path, bytes);
  else if (old.nlink > 1) overwrite(path, bytes, old.size);
  else {
    try {
      swap(fs.realpathSync(path), bytes, 0o600, old);
    } catch (error) {
      if (!CANNOT_SWAP.includes(errnoOf(error) ?? "")) throw error;
      overwrite(path, bytes, old.size);
    }
  }
}

function swap(path: string, bytes: Buffer, mode: number, old: fs.Stats | undefined): void {
  const draft = join(dirname(path), temporaryName());
  const fd = fs.openSync(draft, "wx", mode);
  try {
    fs.writeFileSync(fd, bytes);
    if (old) {
      fs.fchownSync(fd, old.uid, old.gid);
      copyXattrs(path, fd);
      fs.fchmodSync(fd, old.mode & 0o7777);
    }
    fs.fsyncSync(fd);
    fs.renameSync(draft, path);
  } catch (error) {
    unless(["ENOENT"], () => fs.unlinkSync(draft));
    throw error;
  } finally {
    fs.closeSync(fd);
  }
}

/** The part that needs new space goes first. */
function overwrite(path: string, bytes: Buffer, oldSize: number): void {
  const fd = fs.openSync(path, fs.constants.O_WRONLY);
  try {
    try {
      writeAllSync(fd, bytes.subarray(oldSize), oldSize);
    } catch (error) {
      fs.ftruncateSync(fd, oldSize);
      throw error;
    }
    writeAllSync(fd, bytes.subarray(0, oldSize), 0);
    fs.ftruncateSync(fd, bytes.length);
    fs.fsyncSync(fd);
  } finally {
    fs.closeSync(fd);
  }
}
