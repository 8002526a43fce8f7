import { cpSync } from "node:fs";

/** Builds the web console into dist/console/. */
export async function buildConsole(): Promise<void> {
  cpSync("web/index.html", "dist/console/index.html");
}
