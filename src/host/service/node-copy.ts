// The service's Node, which only root can change, like its package.
import { realpathSync, statSync } from "node:fs";
import { dirname, join, relative } from "node:path";
import { makeFoldersSync } from "../../linux/folders.js";
import { nodeLibraries } from "../../linux/node-install.js";
import { HostlerError } from "../../wire/errors.js";
import { NODE_FOLDER, OWN_NODE } from "./files.js";
import { copyPlainly, replaceFolder, selfAndAncestors } from "./package-copy.js";
import type { Step } from "./steps.js";

/** The Node that runs the service and its helper: this one if it is the system's, or else a copy of it. */
export function serviceNode(): string {
  const node = realpathSync(process.execPath);
  const isSystems = /^\/usr(\/local)?\/bin\/[\w.-]+$/.test(node) && onlyRootChanges(node);
  return isSystems && selfAndAncestors(node).every((path) => statSync(path).mode & 0o001) ? node : OWN_NODE;
}

/** Puts this process's Node at `node`, if that is not where it is. */
export async function nodeSteps(node: string): Promise<Step[]> {
  // An earlier copy stays until the uninstall, since stored sandboxes of the `host` image mount it.
  if (node !== OWN_NODE) return [];
  const binary = realpathSync(process.execPath);
  const files = [{ source: binary, target: OWN_NODE }, ...(await nodeLibraries(binary, OWN_NODE))];
  const copied = files.filter(({ target }) => target.startsWith(`${NODE_FOLDER}/`));
  const unsafe = files.find((file) => !copied.includes(file) && !onlyRootChanges(realpathSync(file.source)));
  if (unsafe) {
    const advice = "install the service with a Node from your distribution or from nodejs.org";
    throw new HostlerError(
      "unsupported",
      `${binary} loads ${unsafe.source}, which others than root may change; ${advice}`,
    );
  }
  const fill = (draft: string): void => {
    for (const { source, target } of copied) {
      const place = join(draft, relative(NODE_FOLDER, target));
      makeFoldersSync(dirname(place));
      copyPlainly(source, place);
    }
  };
  return [{ title: `copy ${binary} to ${OWN_NODE}`, run: () => replaceFolder(NODE_FOLDER, fill) }];
}

function onlyRootChanges(file: string): boolean {
  return selfAndAncestors(file).every((path) => statSync(path).uid === 0 && (statSync(path).mode & 0o022) === 0);
}
