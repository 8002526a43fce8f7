// The service runs from a copy that only root can change, wherever the package came from.
import {
  existsSync,
  readdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { makeFoldersSync } from "../../linux/folders.js";
import { runTool } from "../../linux/tool.js";
import { HostlerError, unless } from "../../wire/errors.js";
import { PACKAGE_PATH } from "./files.js";
import type { Step } from "./steps.js";

const OWN_NODE = `${PACKAGE_PATH}/node`;
const SHIPPED = ["package.json", "LICENSE", "dist", "proto", "docs"];

export function selfAndAncestors(path: string): string[] {
  return dirname(path) === path ? [path] : [path, ...selfAndAncestors(dirname(path))];
}

/** The Node that runs the service and its helper: this one if it is the system's, or else a copy of it. */
export function serviceNode(): string {
  const node = realpathSync(process.execPath);
  const isRoots = (path: string): boolean => statSync(path).uid === 0 && (statSync(path).mode & 0o023) === 0o001;
  return /^\/usr(\/local)?\/bin\/[\w.-]+$/.test(node) && selfAndAncestors(node).every(isRoots) ? node : OWN_NODE;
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
function copy(source: string, target: string): void {
  const stats = statSync(source, { throwIfNoEntry: false });
  if (stats?.isFile()) writeFileSync(target, readFileSync(source), { mode: stats.mode & 0o100 ? 0o755 : 0o644 });
  if (!stats?.isDirectory()) return;
  makeFoldersSync(target);
  for (const name of readdirSync(source)) if (name !== "node_modules") copy(join(source, name), join(target, name));
}

export function copyPackage(root: string, node: string): Step {
  const dependencies = dependenciesOf(root);
  const [draft, old] = [`${PACKAGE_PATH}.new`, `${PACKAGE_PATH}.old`];
  const remove = (path: string): void => rmSync(path, { recursive: true, force: true });
  const run = async (): Promise<void> => {
    remove(draft);
    try {
      makeFoldersSync(draft);
      for (const name of SHIPPED) copy(join(root, name), join(draft, name));
      for (const [place, source] of dependencies) copy(source, join(draft, place));
      if (node === OWN_NODE) copy(process.execPath, join(draft, "node"));
      await runTool(["sync", "--file-system", draft], { purpose: "write the copy to the disk", timeoutMs: 600_000 });
      remove(old);
      unless(["ENOENT"], () => renameSync(PACKAGE_PATH, old));
      renameSync(draft, PACKAGE_PATH);
      remove(old);
    } finally {
      remove(draft);
    }
  };
  const withNode = node === OWN_NODE ? ` and ${process.execPath}` : "";
  return { title: `copy ${root} with ${dependencies.size} packages${withNode} to ${PACKAGE_PATH}`, run };
}
