import { HostlerError } from "../wire/errors.js";

const LONGEST_PATH_BYTES = 4095;

/** Folders within folders. A walk holds a descriptor for each level. */
export const DEEPEST = 256;

/** The names along a path, from the top of a tree. `/x` and `x` are the same; none of the names is `.` or `..`. */
export function partsOf(path: string): string[] {
  if (Buffer.byteLength(path) > LONGEST_PATH_BYTES) {
    throw new HostlerError("invalid_request", `a path is over ${LONGEST_PATH_BYTES} bytes long; use a shorter one`);
  }
  if (path.includes("\0")) throw new HostlerError("invalid_request", "a path holds a NUL character; remove it");
  const parts: string[] = [];
  for (const part of path.split("/")) {
    if (part === "" || part === ".") continue;
    if (part !== "..") parts.push(part);
    else if (parts.pop() === undefined) throw leadsOut(path);
  }
  return parts;
}

/** The shortest relative spelling; the top is `.`. */
export function relativePath(path: string): string {
  return partsOf(path).join("/") || ".";
}

/** Keeps the caller's spelling of `folder`. */
export function childPath(folder: string, name: string): string {
  return folder === "" || folder.endsWith("/") ? `${folder}${name}` : `${folder}/${name}`;
}

/** The relative path of the entry `name`, which must be a single name. */
export function namedIn(folder: string, name: string): string {
  if (/^\.{0,2}$|\//.test(name)) {
    throw new HostlerError("invalid_request", `"${name}" is not a name; give one without "/", other than "." or ".."`);
  }
  return relativePath(`${folder}/${name}`);
}

export function leadsOut(path: string): HostlerError {
  return new HostlerError("forbidden", `"${path}" leads outside the instance's folder; use a path that stays inside`);
}

export function tooDeep(path: string): HostlerError {
  return new HostlerError("limit_exceeded", `"${path}" goes more than ${DEEPEST} folders deep; move a part of it up`);
}
