// What a Node binary needs besides itself. The builds from nodejs.org need only the system's libraries; others need more.
import { existsSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { runTool, sharedLibraries } from "./tool.js";

/** A whole C string that is the absolute path of a script. */
const SCRIPT_PATH = "^/[-[:alnum:]_.@+]+/[-[:alnum:]_./@+]+\\.[cm]?js$";

/** One of Node's own modules that a distribution keeps in a package of its own. Node aborts at its start without it. */
export interface ExternalModule {
  path: string;
  /** Where that path is compiled in. */
  binary: string;
  offset: number;
}

/**
 * The loader and libraries that `node` needs once it is copied or mounted to `destination`. One that it finds relative to
 * itself, as conda's does, moves along with it.
 */
export async function nodeLibraries(node: string, destination: string): Promise<{ source: string; target: string }[]> {
  const { loader, libraries } = await sharedLibraries([node]);
  // The loader reports such a path as it was written, with its "..".
  const origin = `${dirname(node)}/`;
  return [...(loader ? [loader] : []), ...libraries].map((source) => ({
    source,
    target: source.startsWith(origin) ? join(dirname(destination), source.slice(origin.length)) : source,
  }));
}

/** Node has no way to list them, so this looks for their paths in the binary and in its `libnode`. */
export async function externalModules(node: string): Promise<ExternalModule[]> {
  const { libraries } = await sharedLibraries([node]);
  const binaries = [node, ...libraries.filter((path) => basename(path).startsWith("libnode."))];
  const found = await Promise.all(binaries.map(scriptPathsIn));
  return found.flat().filter(({ path }) => existsSync(path));
}

async function scriptPathsIn(binary: string): Promise<ExternalModule[]> {
  // grep exits with 1 if nothing matches.
  const grep = ["sh", "-c", 'grep -zbE -e "$1" -- "$2" || [ $? = 1 ]', "sh", SCRIPT_PATH, binary];
  const matches = await runTool(grep, { purpose: `read ${binary}` });
  return [...matches.matchAll(/(\d+):([^\0]+)/g)].map(([, offset, path = ""]) => ({
    path,
    binary,
    offset: Number(offset),
  }));
}
