/// <reference lib="esnext.disposable" preserve="true" />
import { checkOptionNames } from "./known-options.js";

export type { ExitCause } from "../wire/commands.js";
export { type ErrorCode, HostlerError } from "../wire/errors.js";
export type { GuestRequest, GuestResponse, IntegrationReport } from "../wire/lifecycle.js";
export type { HostReport } from "../wire/report.js";
export type { Right } from "../wire/rights.js";
export type { Backups } from "./backups.js";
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
export type { TokenInfo, TokenOptions, Tokens } from "./tokens.js";
export type { AgentInfo, ConnectionOptions, HostEvent } from "./types/client.js";
export type { Abortable, Content, Reporting } from "./types/common.js";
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
} from "./types/data.js";
export type { CopyOptions, CopyProgress, FileChange, FileInfo, FileOptions, Watch } from "./types/files.js";
export type { InstanceInfo, ReloadResult } from "./types/instance.js";
export type {
  CommandLine,
  CommandOptions,
  ExecOptions,
  ExecResult,
  Exit,
  Output,
  ProcessInfo,
  SpawnOptions,
} from "./types/process.js";
export type {
  CreateOptions,
  Lifetime,
  Limits,
  MetricsRange,
  Mount,
  Network,
  PublishedPort,
  Sample,
  SandboxInfo,
  Secret,
  SleepPolicy,
  UpdateOptions,
} from "./types/sandbox.js";
export type { BuildOptions, ImageInfo, TemplateInfo, VolumeInfo } from "./types/storage.js";

checkOptionNames();
