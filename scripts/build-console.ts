import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { basename } from "node:path";
import { build } from "esbuild";
import { noticesFor } from "./notices.js";

const FOLDER = "dist/console";

/** Builds the web console into dist/console/. */
export async function buildConsole(): Promise<void> {
  const { metafile } = await build({
    entryPoints: { console: "web/main.tsx" },
    outdir: FOLDER,
    entryNames: "[name]-[hash]",
    inject: ["web/buffer.ts"],
    target: ["chrome123", "firefox124", "safari17.5"],
    format: "esm",
    bundle: true,
    splitting: true,
    minify: true,
    metafile: true,
    logLevel: "warning",
  });
  const [script = "", output] =
    Object.entries(metafile.outputs).find(([, { entryPoint }]) => entryPoint === "web/main.tsx") ?? [];
  const page = readFileSync("web/index.html", "utf8")
    .replace("console.js", basename(script))
    .replace("console.css", basename(output?.cssBundle ?? ""));
  writeFileSync(`${FOLDER}/index.html`, page);
  copyFileSync("web/icon.svg", `${FOLDER}/icon.svg`);
  writeFileSync(`${FOLDER}/licenses.txt`, noticesFor([metafile]));
}
