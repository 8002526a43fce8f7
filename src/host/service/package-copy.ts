// The service runs from a copy that only root can change, wherever the package came from.
import {
  existsSync,
  readdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { makeFoldersSync } from "../../linux/folders.js";
import { runTool } from "../../linux/tool.js";
import { HostlerError, unless } from "../../wire/errors.js";
import { OWN_NODE, PACKAGE_PATH } from "./files.js";
import type { Step } from "./steps.js";

const SHIPPED = ["package.json", "LICENSE", "dist", "proto", "docs"];

export function selfAndAncestors(path: string): string[] {
  return dirname(path) === path ? [path] : [path, ...selfAndAncestors(dirname(path))];
}

/** Each production dependency's folder, by the place that it gets in the copy. They are found as Node finds them. */
export function dependenciesOf(root: string): Map<string, string> {
  const placed = new Map([["/", realpathSync(root)]]);
  const candidates = (from: string, name: string): string[] =>
    selfAndAncestors(from).map((folder) => join(folder, "node_modules", name));
  for (const [place, source] of placed) {
    const { dependencies, optionalDependencies = {} } = JSON.parse(readFileSync(join(source, "package.json"), "utf8"));
    for (const name of Object.keys({ ...dependencies, ...optionalDependencies })) {
      const found = candidates(source, name).find((folder) => existsSync(join(folder, "package.json")));
      if (!found && name in optionalDependencies) continue;
      if (!found)
        throw new HostlerError("missing_dependency", `${source} lacks the package ${name}; run "npm install"`);
      const visible = candidates(place, name).find((folder) => placed.has(folder));
      if (visible && placed.get(visible) === realpathSync(found)) continue;
      placed.set(join(visible ? place : "/", "node_modules", name), realpathSync(found));
    }
  }
  placed.delete("/");
  return placed;
}

/** Takes neither links, owners nor modes along. */
export function copyPlainly(source: string, target: string): void {
  const stats = statSync(source, { throwIfNoEntry: false });
  if (stats?.isFile()) writeFileSync(target, readFileSync(source), { mode: stats.mode & 0o100 ? 0o755 : 0o644 });
  if (!stats?.isDirectory()) return;
  makeFoldersSync(target);
  for (const name of readdirSync(source))
    if (name !== "node_modules") copyPlainly(join(source, name), join(target, name));
}

/** The old folder stays until `fill` has made the whole of the new one, and that is on the disk. */
export async function replaceFolder(folder: string, fill: (draft: string) => void): Promise<void> {
  const draft = `${folder}.new`;
  const old = `${folder}.old`;
  const remove = (path: string): void => rmSync(path, { recursive: true, force: true });
  remove(draft);
  try {
    makeFoldersSync(draft);
    fill(draft);
    await runTool(["sync", "--file-system", draft], { purpose: "write the copy to the disk", timeoutMs: 600_000 });
    remove(old);
    unless(["ENOENT"], () => renameSync(folder, old));
    renameSync(draft, folder);
    remove(old);
  } finally {
    remove(draft);
  }
}

export function copyPackage(root: string): Step {
  const dependencies = dependenciesOf(root);
  const fill = (draft: string): void => {
    for (const name of SHIPPED) copyPlainly(join(root, name), join(draft, name));
    for (const [place, source] of dependencies) copyPlainly(source, join(draft, place));
    // Stored sandboxes and snapshots of the `host` image may name this path, where the service's Node once was.
    if (existsSync(OWN_NODE)) symlinkSync(OWN_NODE, join(draft, "node"));
  };
  const title = `copy ${root} with ${dependencies.size} packages to ${PACKAGE_PATH}`;
  return { title, run: () => replaceFolder(PACKAGE_PATH, fill) };
}
