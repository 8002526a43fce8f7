// The API: every service that both an agent and a hub serve.
import type { DescMessage, DescService, MessageInitShape, MessageShape } from "@bufbuild/protobuf";
import { HostAgentService } from "./gen/hostagent/v1/hostagent_pb.js";
import { BackupService } from "./gen/hostler/v1/backup_pb.js";
import { FileService } from "./gen/hostler/v1/file_pb.js";
import { HostService } from "./gen/hostler/v1/host_pb.js";
import { InstanceService } from "./gen/hostler/v1/instance_pb.js";
import { JobService } from "./gen/hostler/v1/job_pb.js";
import { ProcessService } from "./gen/hostler/v1/process_pb.js";
import { ReportService } from "./gen/hostler/v1/report_pb.js";
import { SandboxService } from "./gen/hostler/v1/sandbox_pb.js";
import { StateService } from "./gen/hostler/v1/state_pb.js";
import { StorageService } from "./gen/hostler/v1/storage_pb.js";
import { UpdateService } from "./gen/hostler/v1/update_pb.js";

export const SERVICES = {
  hostagent: HostAgentService,
  sandboxes: SandboxService,
  processes: ProcessService,
  files: FileService,
  storage: StorageService,
  instances: InstanceService,
  backups: BackupService,
  state: StateService,
  report: ReportService,
  jobs: JobService,
  updates: UpdateService,
  host: HostService,
};

export type Services = typeof SERVICES;

interface CallOptions {
  signal?: AbortSignal | undefined;
}

type Call<Kind, In extends DescMessage, Out extends DescMessage> = Kind extends "unary"
  ? (input: MessageInitShape<In>, options?: CallOptions) => Promise<MessageShape<Out>>
  : Kind extends "server_streaming"
    ? (input: MessageInitShape<In>, options?: CallOptions) => AsyncIterable<MessageShape<Out>>
    : (input: AsyncIterable<MessageInitShape<In>>, options?: CallOptions) => Promise<MessageShape<Out>>;

/** A service's calls. They throw HostlerError. */
export type Client<S extends DescService> = {
  [Name in keyof S["method"]]: Call<
    S["method"][Name]["methodKind"],
    S["method"][Name]["input"],
    S["method"][Name]["output"]
  >;
};

export type Clients = { [Key in keyof Services]: Client<Services[Key]> };
