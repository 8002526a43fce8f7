import { resolve } from "node:path";
import type * as pb from "../wire/gen/hostler/v1/storage_pb.js";
import { cutShort, dateOf, templateInfoOf, wholeNumber } from "./convert.js";
import type { Rpc } from "./rpc.js";
import type { Abortable, Reporting } from "./types/common.js";
import type { BuildOptions, ImageInfo, TemplateInfo, VolumeInfo } from "./types/storage.js";

export class Images {
  /** @internal */
  constructor(private readonly rpc: Rpc) {}

  pull(name: string, options: Reporting = {}): Promise<ImageInfo> {
    return outcome(this.rpc.storage.pullImage({ name }, { signal: options.signal }), options);
  }

  /** From a `docker save` archive, an OCI layout or a tarball of a root filesystem, on the agent's machine. */
  import(path: string, name: string, options: Reporting = {}): Promise<ImageInfo> {
    return outcome(this.rpc.storage.importImage({ path: resolve(path), name }, { signal: options.signal }), options);
  }

  /** Runs commands in a sandbox and keeps its files as an image. */
  async build(name: string, options: BuildOptions): Promise<ImageInfo> {
    const { signal, onProgress: _progress, onOutput: _output, memoryMb, diskMb, ...recipe } = options;
    const request = {
      ...recipe,
      name,
      memoryMb: wholeNumber("memoryMb", memoryMb),
      diskMb: wholeNumber("diskMb", diskMb),
    };
    return outcome(this.rpc.storage.buildImage(request, { signal }), options);
  }

  async list({ signal }: Abortable = {}): Promise<ImageInfo[]> {
    return (await this.rpc.storage.listImages({}, { signal })).images.map(imageInfoOf);
  }

  /** Sandboxes and templates made from it keep working. */
  async remove(name: string, { signal }: Abortable = {}): Promise<void> {
    await this.rpc.storage.removeImage({ name }, { signal });
  }
}

export class Templates {
  /** @internal */
  constructor(private readonly rpc: Rpc) {}

  async list({ signal }: Abortable = {}): Promise<TemplateInfo[]> {
    return (await this.rpc.sandboxes.listTemplates({}, { signal })).templates.map(templateInfoOf);
  }

  /** Returns whether there was one. Sandboxes made from it keep working. */
  async remove(name: string, { signal }: Abortable = {}): Promise<boolean> {
    return (await this.rpc.sandboxes.deleteTemplate({ name }, { signal })).existed;
  }
}

export class Volumes {
  /** @internal */
  constructor(private readonly rpc: Rpc) {}

  /** Needed only to choose a size: a mount makes the volume that it names. */
  async create(name: string, { sizeMb, signal }: Abortable & { sizeMb?: number } = {}): Promise<VolumeInfo> {
    return volumeInfoOf(
      await this.rpc.storage.createVolume({ name, sizeMb: wholeNumber("sizeMb", sizeMb) }, { signal }),
    );
  }

  async list({ signal }: Abortable = {}): Promise<VolumeInfo[]> {
    return (await this.rpc.storage.listVolumes({}, { signal })).volumes.map(volumeInfoOf);
  }

  /** Deletes its data. Refused while a sandbox has it. */
  async remove(name: string, { signal }: Abortable = {}): Promise<void> {
    await this.rpc.storage.removeVolume({ name }, { signal });
  }
}

async function outcome(
  messages: AsyncIterable<pb.ImageProgress>,
  { onProgress, onOutput }: BuildOptions,
): Promise<ImageInfo> {
  let image: pb.Image | undefined;
  for await (const { event } of messages) {
    if (event.case === "step") onProgress?.(event.value);
    else if (event.case === "output") onOutput?.(event.value);
    else image = event.value;
  }
  if (!image) throw cutShort("the image was ready");
  return imageInfoOf(image);
}

function imageInfoOf({ name, builtIn, digest, sizeBytes, createdAtMs }: pb.Image): ImageInfo {
  return { name, builtIn, digest, ...(!builtIn && { sizeBytes: Number(sizeBytes), createdAt: dateOf(createdAtMs) }) };
}

function volumeInfoOf({ name, sizeMb, createdAtMs, sandboxes }: pb.Volume): VolumeInfo {
  return { name, sizeMb, sandboxes, createdAt: dateOf(createdAtMs) };
}
