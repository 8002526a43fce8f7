/** Whether `path` is `folder` or lies beneath it. Both are absolute and tidy. */
export function isWithin(path: string, folder: string): boolean {
  return path === folder || path.startsWith(folder.endsWith("/") ? folder : `${folder}/`);
}

/** `path`, as it would be if `from` had been moved to `to`. */
export function rebase(path: string, from: string, to: string): string {
  return from !== "" && isWithin(path, from) ? to + path.slice(from.length) : path;
}
