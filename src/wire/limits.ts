export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;

/** Every fixed limit of the product. The table in docs/limits.md is checked against this one. */
export const limits = {
  guestFrameBytes: 4 * MiB,
  lifecycleFrameBytes: 256 * KiB,
  nestingDepth: 64,
  messageValues: 1_000_000,
  unaryBytes: 64 * MiB,
  /** The default of a setting. */
  bufferBytes: 128 * MiB,
  bufferWaitSeconds: 120,
  bufferStallSeconds: 20,
  configurationBytes: 1 * MiB,
  replayBytes: 1 * MiB,
  streamWindowBytes: 2 * MiB,
  finishedProcesses: 16,
  rememberedExits: 256,
  fileMetadataBytes: 4 * KiB,
  watchedFolders: 8192,
  e2bRequestBytes: 1 * MiB,
  signedUrlCandidates: 10_000,
  listedEntries: 100_000,
  relayClients: 127,
  openHandles: 1024,
  imageLayers: 100,
  forkCount: 100,
  vmVolumes: 4,
  allowEntries: 256,
  publishedPorts: 256,
  outboundConnections: 8192,
  heldBytes: 2 * MiB,
  stagedMemoryBytes: 256 * KiB,
  secrets: 32,
  secretBytes: 256 * KiB,
  integrations: 64,
  consoleLineBytes: 8 * KiB,
  consoleLinesPerSecond: 500,
  consoleHistoryBytes: 8 * MiB,
  managedFileBytes: 5 * MiB,
  instances: 2000,
  storageTargets: 64,
  releaseBytes: 128 * MiB,
  jobBytes: 64 * KiB,
  requestedBackupsPerHour: 3,
  requestedBackupsPerDay: 12,
  requestedTestsPerHour: 3,
  guestSnapshots: 5,
  guestSnapshotsPerHour: 20,
  hostWorkloads: 20_000,
  storedReportBytes: 2 * MiB,
  hubPipes: 4096,
  teamPipes: 1024,
  teamAssets: 256,
  teamWatchers: 1024,
  tokenWorkloads: 64,
  alertsPerHour: 500,
  pipeWindowBytes: 4 * MiB,
} as const;

export function formatBytes(bytes: number): string {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(units.length - 1, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${units[power]}`;
}
