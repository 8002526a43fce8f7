// umoci applies layers as the OCI specification says: whiteouts, hard links and owners, with every path kept inside
// the root. It runs with a sandbox's ids, so even a flaw in it could write nothing that matters on the host.
import { createHash } from "node:crypto";
import { renameSync, rmSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { makeFoldersSync } from "../linux/folders.js";
import { runTool } from "../linux/tool.js";
import type { UserNamespace } from "../linux/user-namespace.js";
import { type Assets, derivedId } from "../storage/assets.js";
import { HostlerError, hasCode } from "../wire/errors.js";
import { decompress, IMAGE_TIMEOUT_MS } from "./compression.js";
import type { Fetch, FetchedImage } from "./skopeo.js";

const MEDIA = "application/vnd.oci.image";

interface Descriptor {
  mediaType: string;
  digest: string;
  size: number;
}

/** Flattens an image into one layer asset, and returns its id. Equal content is stored once. */
export async function unpack(image: FetchedImage, assets: Assets, ids: UserNamespace, fetch: Fetch): Promise<string> {
  const idFor = (diffIds: unknown[]): string => derivedId("layer", diffIds, ids.maps);
  const promised = image.layers.map(({ diffId }) => diffId);
  if (promised.every(Boolean) && assets.has(idFor(promised))) return idFor(promised);

  const layers = await writeLayout(image, fetch);
  return assets.ensure(
    idFor(layers.map(({ digest }) => digest)),
    {},
    async (directory) => {
      fetch.progress(`unpacking ${layers.length} ${layers.length === 1 ? "layer" : "layers"}`);
      await ids.give(directory);
      const flatten = ["umoci", "raw", "unpack", ...(ids.hasUsers ? [] : ["--rootless"])];
      const argv = [...flatten, "--image", `${basename(fetch.scratch)}/layout:image`, `${basename(directory)}/root`];
      const options = {
        purpose: "unpack the image",
        cwd: assets.directory,
        timeoutMs: IMAGE_TIMEOUT_MS,
        signal: fetch.signal,
      };
      await runTool(await ids.command(argv), options).catch((error: unknown) => {
        throw hasCode(error, "internal_error")
          ? new HostlerError("invalid_request", error.message, { cause: error })
          : error;
      });
    },
    fetch.signal,
  );
}

/** An OCI layout of plain tar layers, which every version of umoci reads. */
async function writeLayout({ layers }: FetchedImage, { scratch, progress, signal }: Fetch): Promise<Descriptor[]> {
  const layout = join(scratch, "layout");
  const blobs = join(layout, "blobs/sha256");
  const place = (digest: string): string => join(blobs, digest.replace("sha256:", ""));
  makeFoldersSync(blobs);

  const plain: Descriptor[] = [];
  for (const [index, { path, diffId }] of layers.entries()) {
    progress(`checking layer ${index + 1} of ${layers.length}`);
    const { digest, size } = await decompress(path, join(blobs, "next"), signal);
    if (diffId && diffId !== digest) {
      throw new HostlerError(
        "invalid_request",
        `the image is damaged: layer ${index + 1} has digest ${digest}, not ${diffId}`,
      );
    }
    renameSync(join(blobs, "next"), place(digest));
    if (!layers.slice(index + 1).some((later) => later.path === path)) rmSync(path);
    plain.push({ mediaType: `${MEDIA}.layer.v1.tar`, digest, size });
  }

  const document = (kind: string, content: object): Descriptor => {
    const json = JSON.stringify(content);
    const digest = `sha256:${createHash("sha256").update(json).digest("hex")}`;
    writeFileSync(place(digest), json);
    return { mediaType: `${MEDIA}.${kind}.v1+json`, digest, size: json.length };
  };
  const config = document("config", {
    os: "linux",
    rootfs: { type: "layers", diff_ids: plain.map(({ digest }) => digest) },
  });
  const manifest = document("manifest", { schemaVersion: 2, config, layers: plain });
  const named = { ...manifest, annotations: { "org.opencontainers.image.ref.name": "image" } };
  writeFileSync(join(layout, "index.json"), JSON.stringify({ schemaVersion: 2, manifests: [named] }));
  writeFileSync(join(layout, "oci-layout"), JSON.stringify({ imageLayoutVersion: "1.0.0" }));
  return plain;
}
