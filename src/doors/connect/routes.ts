import { connectNodeAdapter } from "@connectrpc/connect-node";
import { HostAgentService } from "../../wire/gen/hostagent/v1/hostagent_pb.js";
import { FileService } from "../../wire/gen/hostler/v1/file_pb.js";
import { HostService } from "../../wire/gen/hostler/v1/host_pb.js";
import { ProcessService } from "../../wire/gen/hostler/v1/process_pb.js";
import { SandboxService } from "../../wire/gen/hostler/v1/sandbox_pb.js";
import { StorageService } from "../../wire/gen/hostler/v1/storage_pb.js";
import { limits } from "../../wire/limits.js";
import { type Door, serve } from "./door.js";
import { commandHandlers } from "./hostagent/commands.js";
import { fileHandlers as hostagentFileHandlers } from "./hostagent/files.js";
import { lifecycleHandlers } from "./hostagent/lifecycle.js";
import { fileHandlers } from "./hostler/files.js";
import { hostHandlers } from "./hostler/host.js";
import { processHandlers } from "./hostler/processes.js";
import { sandboxHandlers } from "./hostler/sandboxes.js";
import { storageHandlers } from "./hostler/storage.js";

export type RequestHandler = ReturnType<typeof connectNodeAdapter>;

/** Serves both proto packages, over Connect, gRPC and gRPC-Web. */
export function rpcHandler(door: Door): RequestHandler {
  const { log } = door.core;
  return connectNodeAdapter({
    // Room for the largest unary payload in base64, so that its own limit is the one that speaks.
    readMaxBytes: 1.5 * limits.unaryBytes,
    // Compressing costs more time than it saves on the links that an agent is reached over.
    compressMinBytes: Number.MAX_SAFE_INTEGER,
    routes: (router) => {
      serve(router, log, HostAgentService, {
        ...lifecycleHandlers(door),
        ...commandHandlers(door),
        ...hostagentFileHandlers(door),
      });
      serve(router, log, SandboxService, sandboxHandlers(door));
      serve(router, log, ProcessService, processHandlers(door));
      serve(router, log, FileService, fileHandlers(door));
      serve(router, log, StorageService, storageHandlers(door));
      serve(router, log, HostService, hostHandlers(door));
    },
  });
}
