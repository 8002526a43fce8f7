import { rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { makeFoldersSync } from "./folders.js";

const DIGITS = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";

/**
 * Fills `folder` with links to `layers`, and returns the value of `lowerdir` for a mount(8) that runs in that folder.
 * Since util-linux 2.39, mount(8) passes each option to fsconfig(2), which takes 255 bytes. Names of one or two
 * characters fit 106 layers into that, and keep the commas and colons of real paths out of the options.
 */
export function linkLayers(folder: string, layers: readonly string[]): string {
  rmSync(folder, { recursive: true, force: true });
  makeFoldersSync(folder);
  const names = layers.map((layer, index) => {
    const round = Math.floor(index / DIGITS.length);
    const name = `${round || ""}${DIGITS[index % DIGITS.length]}`;
    symlinkSync(layer, join(folder, name));
    return name;
  });
  return names.join(":");
}
