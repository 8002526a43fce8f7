/// <reference lib="esnext.disposable" preserve="true" />
export type { ExitCause } from "../wire/commands.js";
export { type ErrorCode, HostlerError } from "../wire/errors.js";
export type { GuestRequest, GuestResponse, IntegrationReport } from "../wire/lifecycle.js";
export type { HostReport } from "../wire/report.js";
export type { Backups } from "./backups.js";
export type {
  ApplyOptions,
  ApplyResult,
  AuditEntry,
  AuditLog,
  BackupInfo,
  BackupResult,
  BackupStatus,
  DraftOptions,
  JobInfo,
  Recovered,
  RestoreTestResult,
  Step,
  TargetInfo,
} from "./data-types.js";
export type { Attributes, Files } from "./files.js";
export type {
  AlertInfo,
  Fleet,
  HostChanges,
  HostInfo,
  InboundProbe,
  Resources,
  TeamInfo,
  WorkloadInfo,
} from "./fleet.js";
export { Hostler } from "./hostler.js";
export type { Instance, Instances } from "./instance.js";
export type { Jobs } from "./jobs.js";
export { LifecycleClient, type LifecycleOptions } from "./lifecycle.js";
export type { Process } from "./process.js";
export { Sandbox } from "./sandbox.js";
export type { Storage } from "./state.js";
export type { Images, Templates, Volumes } from "./storage.js";
export type {
  Abortable,
  AgentInfo,
  BuildOptions,
  CommandLine,
  CommandOptions,
  ConnectionOptions,
  Content,
  CopyOptions,
  CopyProgress,
  CreateOptions,
  ExecOptions,
  ExecResult,
  Exit,
  FileInfo,
  HostEvent,
  ImageInfo,
  InstanceInfo,
  Limits,
  MetricsRange,
  Mount,
  Network,
  Output,
  ProcessInfo,
  PublishedPort,
  ReloadResult,
  Reporting,
  Sample,
  SandboxInfo,
  Secret,
  SleepPolicy,
  SpawnOptions,
  TemplateInfo,
  UpdateOptions,
  VolumeInfo,
} from "./types.js";
