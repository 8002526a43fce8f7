import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
import type { StoredImage } from "../../../core/image.js";
import { type BuildWatcher, buildImage } from "../../../core/operations/build.js";
import { usersOfVolume } from "../../../core/operations/create.js";
import { importImage, pullImage, removeImage } from "../../../core/operations/images.js";
import { createVolume, removeVolume } from "../../../core/operations/volumes.js";
import { reporting } from "../../../http/streams.js";
import type { Volume } from "../../../storage/volumes.js";
import type * as pb from "../../../wire/gen/hostler/v1/storage_pb.js";
import type { Door } from "../door.js";

type ImageProgress = MessageInitShape<typeof pb.ImageProgressSchema>;

export function storageHandlers({ core, caller }: Door): ServiceImpl<typeof pb.StorageService> {
  const describeVolume = ({ name, sizeMb, createdAt }: Volume): MessageInitShape<typeof pb.VolumeSchema> => ({
    name,
    sizeMb,
    createdAtMs: BigInt(createdAt),
    sandboxes: usersOfVolume(core, name),
  });

  return {
    pullImage: ({ name }, { signal }) => watched(signal, (watcher) => pullImage(core, caller, name, watcher)),
    importImage: ({ path, name }, { signal }) =>
      watched(signal, (watcher) => importImage(core, caller, path, name, watcher)),
    buildImage: ({ memoryMb, diskMb, ...recipe }, { signal }) =>
      watched(signal, (watcher) => buildImage(core, caller, { ...recipe, limits: { memoryMb, diskMb } }, watcher)),
    listImages: () => ({
      images: [
        ...core.images.builtIn.map((name) => ({ name, builtIn: true })),
        ...core.images.list().map(describeImage),
      ],
    }),
    removeImage: ({ name }) => removeImage(core, caller, name).then(() => ({})),
    createVolume: ({ name, sizeMb }) => createVolume(core, caller, name, sizeMb || undefined).then(describeVolume),
    listVolumes: () => ({ volumes: core.volumes.list().map(describeVolume) }),
    removeVolume: ({ name }) => removeVolume(core, caller, name).then(() => ({})),
  };
}

function watched(
  signal: AbortSignal,
  work: (watcher: BuildWatcher) => Promise<StoredImage>,
): AsyncIterable<ImageProgress> {
  return reporting<ImageProgress>(signal, async (report) => {
    const stored = await work({
      signal,
      progress: (value) => void report({ event: { case: "step", value } }),
      output: (value) => report({ event: { case: "output", value } }),
    });
    return { event: { case: "image", value: describeImage(stored) } };
  });
}

function describeImage({ image, digest, sizeBytes, createdAt }: StoredImage): MessageInitShape<typeof pb.ImageSchema> {
  return { name: image.name, digest, sizeBytes: BigInt(sizeBytes), createdAtMs: BigInt(createdAt) };
}
