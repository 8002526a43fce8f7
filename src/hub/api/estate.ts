// Instances and reports. For a host that is away, the hub answers with what it last heard.
import type { MessageInitShape } from "@bufbuild/protobuf";
import type { Api } from "../../http/rpc.js";
import type { InstanceSchema } from "../../wire/gen/hostler/v1/instance_pb.js";
import { documentOf } from "../store/hosts.js";
import { type Call, unlessAway } from "./call.js";

export function instanceCalls(call: Call): Partial<Api["instances"]> {
  const described =
    (method: "getInstance" | "startInstance" | "stopInstance" | "restartInstance") =>
    async (
      request: { instance: string },
      context: { signal: AbortSignal },
    ): Promise<MessageInitShape<typeof InstanceSchema>> => {
      const host = await call.ownHost(request.instance);
      return { ...(await call.on(host, "instances")[method](request, context)), host: host.id };
    };
  return {
    listInstances: async () => ({
      instances: await call.list<MessageInitShape<typeof InstanceSchema>>(
        "instance",
        async (host, options) =>
          (await call.on(host, "instances").listInstances({}, options)).instances.map((each) => ({
            ...each,
            host: host.id,
          })),
        ({ id, name: label, status: state, driver, image, host, created_at }, detail) => ({
          ...{ id, label, state, driver, image, host, detail, declared: true, createdAtMs: BigInt(created_at) },
        }),
      ),
    }),
    ...{ getInstance: described("getInstance"), startInstance: described("startInstance") },
    ...{ stopInstance: described("stopInstance"), restartInstance: described("restartInstance") },
  };
}

export function reportCalls(call: Call): Partial<Api["report"]> {
  return {
    // A report has its time in it, so an old one passes for no more than it is.
    getReport: async (request, context) => {
      const host = await call.ownHost();
      return call
        .on(host, "report")
        .getReport(request, context)
        .catch(async (error: unknown) => {
          const json = unlessAway(error) ?? (await documentOf(call.hub.database, host.id, "report"));
          return json ? { json } : Promise.reject(error);
        });
    },
  };
}
