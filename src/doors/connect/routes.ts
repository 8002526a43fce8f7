import type { IncomingMessage, ServerResponse } from "node:http";
import type { DescService } from "@bufbuild/protobuf";
import type { ConnectRouter, ServiceImpl } from "@connectrpc/connect";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import type { Log } from "../../core/log.js";
import { MOST_MESSAGE_BYTES } from "../../wire/envelopes.js";
import { HostAgentService } from "../../wire/gen/hostagent/v1/hostagent_pb.js";
import { BackupService } from "../../wire/gen/hostler/v1/backup_pb.js";
import { FileService } from "../../wire/gen/hostler/v1/file_pb.js";
import { HostService } from "../../wire/gen/hostler/v1/host_pb.js";
import { InstanceService } from "../../wire/gen/hostler/v1/instance_pb.js";
import { JobService } from "../../wire/gen/hostler/v1/job_pb.js";
import { ProcessService } from "../../wire/gen/hostler/v1/process_pb.js";
import { ReportService } from "../../wire/gen/hostler/v1/report_pb.js";
import { SandboxService } from "../../wire/gen/hostler/v1/sandbox_pb.js";
import { StateService } from "../../wire/gen/hostler/v1/state_pb.js";
import { StorageService } from "../../wire/gen/hostler/v1/storage_pb.js";
import { UpdateService } from "../../wire/gen/hostler/v1/update_pb.js";
import { isPlain, type Route, serveDirectly } from "./direct-path.js";
import type { Door } from "./door.js";
import { fromThrown, toConnectError } from "./errors.js";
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
import { forwardRequest } from "./proxy/forward.js";
import { isProxied, proxyRouter } from "./proxy/routers.js";

export type RequestHandler = ReturnType<typeof connectNodeAdapter>;
type Handler = Route["handler"];

/** Serves both proto packages, over Connect, gRPC and gRPC-Web, and the port proxy. */
export function rpcHandler(door: Door): RequestHandler {
  const byPath = new Map<string, Route>();
  const routes = (router: ConnectRouter): void => {
    const serve = <S extends DescService>(service: S, handlers: ServiceImpl<S>): void => {
      const guarded = service.methods.map((method) => {
        const handler = guard(
          method,
          (handlers as Record<string, Handler>)[method.localName] as Handler,
          door.core.log,
        );
        byPath.set(`/${service.typeName}/${method.name}`, { method, handler });
        return [method.localName, handler];
      });
      router.service(service, Object.fromEntries(guarded));
    };
    serve(HostAgentService, { ...lifecycleHandlers(door), ...commandHandlers(door), ...hostagentFileHandlers(door) });
    serve(SandboxService, sandboxHandlers(door));
    serve(ProcessService, processHandlers(door));
    serve(FileService, fileHandlers(door));
    serve(StorageService, storageHandlers(door));
    serve(InstanceService, instanceHandlers(door));
    serve(BackupService, backupHandlers(door));
    serve(StateService, stateHandlers(door));
    serve(ReportService, reportHandlers(door));
    serve(JobService, jobHandlers(door));
    serve(UpdateService, updateHandlers(door));
    serve(HostService, hostHandlers(door));
  };
  const adapter = connectNodeAdapter({
    routes,
    readMaxBytes: MOST_MESSAGE_BYTES,
    // Compressing costs more time than it saves on the links that an agent is reached over.
    compressMinBytes: Number.MAX_SAFE_INTEGER,
  });
  const proxy = proxyRouter(door);
  return (request, response) => {
    const route = byPath.get(request.url ?? "");
    if (route && isPlain(route, request)) serveDirectly(route, request as IncomingMessage, response as ServerResponse);
    else if (isProxied(request))
      void forwardRequest(door.core, proxy, request as IncomingMessage, response as ServerResponse);
    else adapter(request, response);
  };
}

/** Handlers throw our errors. This is where they become Connect's. */
function guard({ name, methodKind }: Route["method"], handler: Handler, log: Log): Handler {
  const translate = (thrown: unknown): never => {
    const error = fromThrown(thrown);
    if (error.code === "internal_error") log.error({ rpc: name, err: thrown }, "call failed");
    throw toConnectError(error);
  };
  if (methodKind !== "server_streaming")
    return (input, context) => (async () => handler(input, context))().catch(translate);
  return async function* (input, context) {
    try {
      yield* handler(input, context) as AsyncIterable<unknown>;
    } catch (error) {
      translate(error);
    }
  };
}
