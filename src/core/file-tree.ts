import type { GuestFiles } from "../channel/files.js";

/** Files by path, for one caller: those of a guest, or those beneath one folder of the host. */
export type FileTree = Pick<
  GuestFiles,
  "read" | "write" | "stat" | "list" | "makeDirectory" | "remove" | "rename" | "symlink" | "setAttributes"
>;
