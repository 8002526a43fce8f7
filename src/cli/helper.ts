import { fileURLToPath } from "node:url";
import type { Helper } from "../linux/helper.js";

/** The privileged helper of this package. Few commands need it, so it is loaded late. */
export async function loadHelper(): Promise<Helper> {
  const { Helper } = await import("../linux/helper.js");
  return new Helper(fileURLToPath(new URL("helper.cjs", import.meta.url)));
}
