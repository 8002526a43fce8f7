import type { DescService } from "@bufbuild/protobuf";
import { relayed } from "../../http/relay.js";
import type { Api } from "../../http/rpc.js";
import { hasCode } from "../../wire/errors.js";
import { classify } from "../../wire/methods.js";
import { SERVICES } from "../../wire/services.js";
import { type Door, idFor } from "./door.js";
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

/** No handler runs before its method's row has been authorised. */
function authorised(door: Door, service: DescService, handlers: object): unknown {
  const { core, caller } = door;
  return relayed(service, (request, method, context) => {
    const { action, target } = classify(method, request);
    const { kind = "host", reference = "", takesName } = target ?? {};
    const id = takesName ? idFor(door, reference) : reference;
    target?.readdress(id);
    try {
      Object.assign(context, { grant: core.authority.authorise(caller, action, { kind, id }) });
      return handlers;
    } catch (error) {
      // To destroy what is not there is a success.
      if (action === "destroy" && hasCode(error, "sandbox_not_found")) return { [method.localName]: () => ({}) };
      throw error;
    }
  });
}

export function apiOf(door: Door): Api {
  const handlers: Record<keyof Api, object> = {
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
  const keys = Object.keys(handlers) as (keyof Api)[];
  return Object.fromEntries(keys.map((key) => [key, authorised(door, SERVICES[key], handlers[key])])) as Api;
}
