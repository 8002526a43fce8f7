import { existsSync, statSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { awaitTool, startTool, tailOf } from "../linux/tool.js";
import { HostlerError, hasCode, unless } from "../wire/errors.js";
import { compressionOf, decompress, IMAGE_TIMEOUT_MS } from "./compression.js";
import { type Fetch, type FetchedImage, fetchFromFile } from "./skopeo.js";

/** skopeo takes a colon in a path for the start of a tag, so it is given this name instead. */
const SOURCE = "source";
const KINDS = "a `docker save` archive, an OCI layout or a tarball of a root filesystem";

/** Reads an image from a file or folder, telling its kind by what is in it. */
export async function fetchFromPath(path: string, name: string, fetch: Fetch): Promise<FetchedImage> {
  const stats = path.startsWith("/") ? unless(["ENOENT", "ENOTDIR"], () => statSync(path)) : undefined;
  if (!stats) throw new HostlerError("not_found", `there is no file "${path}" on the agent's machine`);
  const source = join(fetch.scratch, SOURCE);
  const isLayout = stats.isDirectory() && existsSync(join(path, "oci-layout"));
  if (!isLayout && !(stats.isFile() && stats.size > 0)) throw notAnImage(path);
  if (!isLayout && (await compressionOf(path))) await decompress(path, source, fetch.signal);
  else symlinkSync(path, source);
  if (isLayout) return oneOrNamed("oci", name.replace(/^.*:/, ""), fetch);

  const { top, isTar } = await markerFiles(source, fetch.signal);
  if (!isTar) throw notAnImage(path);
  // A root filesystem may have a manifest.json of its own, but an archive of an image has no /bin or /etc.
  const isRoot = ["bin", "etc", "usr"].some((folder) => top.has(folder));
  if (!isRoot && top.has("manifest.json")) return oneOrNamed("docker-archive", name, fetch);
  if (!isRoot && top.has("oci-layout")) return oneOrNamed("oci-archive", name.replace(/^.*:/, ""), fetch);
  return { digest: "", config: {}, layers: [{ path: source }] };
}

function notAnImage(path: string): HostlerError {
  return new HostlerError("invalid_request", `"${path}" is not a whole image; give ${KINDS}`);
}

/** Of a source with several images, the one that has the name that it is to get. */
function oneOrNamed(transport: string, name: string, fetch: Fetch): Promise<FetchedImage> {
  return fetchFromFile(`${transport}:${SOURCE}`, fetch).catch((error: unknown) => {
    if (!hasCode(error, "invalid_request") || !/more than one|expected 1 item/i.test(error.message)) throw error;
    return fetchFromFile(`${transport}:${SOURCE}:${name}`, fetch).catch(() => {
      throw new HostlerError(
        "invalid_request",
        `it holds several images, and none is "${name}"; import it under one's name`,
      );
    });
  });
}

async function markerFiles(archive: string, signal: AbortSignal): Promise<{ top: Set<string>; isTar: boolean }> {
  const options = { purpose: "read an archive", timeoutMs: IMAGE_TIMEOUT_MS, signal };
  const child = startTool(
    ["tar", "--list", "--force-local", "--exclude=[!.]*/?*", `--file=${archive}`],
    ["ignore", "pipe", "ignore"],
    options,
  );
  const listing = tailOf(child.stdout, 1 << 20);
  const isTar = (await awaitTool(child, "close", options)) === 0 && listing() !== "";
  return {
    isTar,
    top: new Set(
      listing()
        .split("\n")
        .map((line) => line.replace(/^\.\/|\/$/g, "")),
    ),
  };
}
