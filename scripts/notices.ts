// The licence notices of the libraries that users get inside our bundles.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import type { Metafile } from "esbuild";
import { dependenciesOf } from "../src/host/service/package-copy.js";

/** Several libraries under this licence only refer to it, and it wants a copy passed on. This one is unaltered. */
const APACHE_LICENCE = "node_modules/@nats-io/transport-node/LICENSE";

/** The folders of the packages that went into the bundles, each with the files that did. */
function bundledPackages(metafiles: readonly Metafile[]): Map<string, string[]> {
  const outputs = metafiles.flatMap(({ outputs }) => Object.values(outputs));
  const files = outputs.flatMap(({ inputs }) => Object.keys(inputs).filter((file) => inputs[file]?.bytesInOutput));
  const packages = new Map<string, string[]>();
  for (const file of new Set(files)) {
    const [folder] = /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(file) ?? [];
    if (!folder) continue;
    packages.set(folder, [...(packages.get(folder) ?? []), file]);
    // Such a file is a bundle itself, of its package's dependencies.
    if (file.endsWith(".min.js")) for (const inner of dependenciesOf(folder).values()) packages.set(inner, []);
  }
  return packages;
}

/** From the package's licence files, or else from the heads of its sources. */
function noticeOf(folder: string, sources: readonly string[]): string {
  const read = (path: string): string => readFileSync(path, "utf8");
  const { name, version, license } = JSON.parse(read(join(folder, "package.json")));
  const files = readdirSync(folder).filter((file) => /^(licen[cs]e|notice|copying)/i.test(file));
  const texts =
    files.length > 0
      ? files.map((file) => read(join(folder, file)))
      : sources.flatMap(
          (file) => /^\/\/ Copyright.*\n(\/\/.*\n)*/m.exec(read(file))?.[0].replace(/^\/\/ ?/gm, "") ?? [],
        );
  if (texts.length === 0) throw new Error(`${name} is bundled, and has no licence notice to pass on`);
  return [`==== ${name} ${version}: ${license}`, ...new Set(texts.map((text) => text.trim()))].join("\n\n");
}

export function noticesFor(metafiles: readonly Metafile[]): string {
  const notices = [...bundledPackages(metafiles)].map(([folder, sources]) => noticeOf(folder, sources));
  const apache = `==== The Apache License, for those above that refer to it\n\n${readFileSync(APACHE_LICENCE, "utf8")}`;
  return [...new Set(notices.sort()), apache].join("\n\n");
}
