import type { HostlerError } from "../../src/wire/errors.js";
import { BackupService } from "../../src/wire/gen/hostler/v1/backup_pb.js";
import { FileService } from "../../src/wire/gen/hostler/v1/file_pb.js";
import { FleetService } from "../../src/wire/gen/hostler/v1/fleet_pb.js";
import { InstanceService } from "../../src/wire/gen/hostler/v1/instance_pb.js";
import { JobService } from "../../src/wire/gen/hostler/v1/job_pb.js";
import { ProcessService } from "../../src/wire/gen/hostler/v1/process_pb.js";
import { ReportService } from "../../src/wire/gen/hostler/v1/report_pb.js";
import { SandboxService } from "../../src/wire/gen/hostler/v1/sandbox_pb.js";
import { StateService } from "../../src/wire/gen/hostler/v1/state_pb.js";
import { StorageService } from "../../src/wire/gen/hostler/v1/storage_pb.js";
import { type Client, clientOf } from "./transport.js";

const SERVICES = {
  backups: BackupService,
  files: FileService,
  fleet: FleetService,
  instances: InstanceService,
  jobs: JobService,
  processes: ProcessService,
  report: ReportService,
  sandboxes: SandboxService,
  state: StateService,
  storage: StorageService,
};

export type Api = { [Key in keyof typeof SERVICES]: Client<(typeof SERVICES)[Key]> } & {
  /** Its calls are sent even as the page closes. */
  parting: Client<typeof ProcessService>;
};

/** With a `host`, a hub takes every call to be about that one. */
export function apiOf(token: string, host: string, onUnauthenticated: (error: HostlerError) => void): Api {
  const headers = { authorization: `Bearer ${token}`, ...(host && { "hostler-host": host }) };
  const endpoint = { headers, onUnauthenticated };
  const clients = Object.entries(SERVICES).map(([key, service]) => [key, clientOf(service, endpoint)]);
  return { ...Object.fromEntries(clients), parting: clientOf(ProcessService, { ...endpoint, keepalive: true }) };
}

export const PAGE = 200;

export interface Pages<Item> {
  items: Item[];
  hasMore: boolean;
}

/** The first `count` pages of a listing. */
export async function firstPages<Item>(
  count: number,
  read: (page: { pageSize: number; pageToken: string }) => Promise<[items: Item[], next: string]>,
): Promise<Pages<Item>> {
  const items: Item[] = [];
  let pageToken = "";
  for (let page = 0; page === 0 || (pageToken && page < count); page++) {
    const [more, next] = await read({ pageSize: PAGE, pageToken });
    items.push(...more);
    pageToken = next;
  }
  return { items, hasMore: pageToken !== "" };
}
