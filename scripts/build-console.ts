import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { basename } from "node:path";
import { build } from "esbuild";

const FOLDER = "dist/console";
/** Users get these inside the bundle alone, so their notices go with it. */
const BUNDLED = ["preact", "@xterm/xterm", "@xterm/addon-fit"];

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
  const notices = BUNDLED.map((name) => `${name}\n\n${readFileSync(`node_modules/${name}/LICENSE`, "utf8")}`);
  writeFileSync(`${FOLDER}/licenses.txt`, notices.join("\n\n"));
}
