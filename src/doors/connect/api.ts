import type { Api } from "../../http/rpc.js";
import type { Door } from "./door.js";
import { commandHandlers } from "./hostagent/commands.js";
import { fileHandlers as hostagentFileHandlers } from "./hostagent/files.js";
import { lifecycleHandlers } from "./hostagent/lifecycle.js";
import { backupHandlers } from "./hostler/backups.js";
import { fileHandlers } from "./hostler/files.js";
import { hostHandlers } from "./hostler/host.js";
import { instanceHandlers } from "./hostler/instances.js";
import { jobHandlers } from "./hostler/jobs.js";
import { processHandlers } from "./hostler/processes.js";
import { reportHandlers } from "./hostler/report.js";
import { sandboxHandlers } from "./hostler/sandboxes.js";
import { stateHandlers } from "./hostler/state.js";
import { storageHandlers } from "./hostler/storage.js";
import { updateHandlers } from "./hostler/updates.js";

export function apiOf(door: Door): Api {
  return {
    hostagent: { ...lifecycleHandlers(door), ...commandHandlers(door), ...hostagentFileHandlers(door) },
    sandboxes: sandboxHandlers(door),
    processes: processHandlers(door),
    files: fileHandlers(door),
    storage: storageHandlers(door),
    instances: instanceHandlers(door),
    backups: backupHandlers(door),
    state: stateHandlers(door),
    report: reportHandlers(door),
    jobs: jobHandlers(door),
    updates: updateHandlers(door),
    host: hostHandlers(door),
  };
}
