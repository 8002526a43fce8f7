// The calls of `hostagent.v1` that the hub has a part in.
import { isResting } from "../../core/sleep-policy.js";
import type { Api } from "../../http/rpc.js";
import { HostlerError } from "../../wire/errors.js";
import { newSandboxId, templateName } from "../../wire/wrenn-ids.js";
import { place } from "../placement/place.js";
import type { Call, Context } from "./call.js";
import { deleteTemplate, destroying, saving } from "./fleet-wide.js";

export function wrennCalls(call: Call): Partial<Api["hostagent"]> {
  const { hub, team } = call;
  const turnIntoTemplate =
    <Method extends "createSnapshot" | "flattenRootfs">(method: Method) =>
    (request: Parameters<Api["hostagent"][Method]>[0], context: Context) =>
      saving(call, request.sandboxId, { name: templateName(request, request.name), replace: true }, ({ id, on }) =>
        call
          .on(on, "hostagent")
          [method]({ ...request, sandboxId: id } as never, context)
          .then(({ $typeName, ...fields }) => fields),
      );
  return {
    createSandbox: async (request, context) => {
      const sandboxId = request.sandboxId || newSandboxId();
      const wish = {
        ...{ team, id: sandboxId, name: "", driver: "", image: "", volumes: [], host: await call.pinned() },
        ...{ template: templateName(request, request.template), cpus: request.vcpus, memoryMb: request.memoryMb },
      };
      return place<{ sandboxId: string; status: string }>(hub, wish, {
        signal: context.signal,
        requestId: sandboxId,
        make: (host) => call.on(host, "hostagent").createSandbox({ ...request, sandboxId }, context),
        find: async (host) => {
          const { status, hostIp, metadata } = await call.on(host, "sandboxes").get({ sandbox: sandboxId }, context);
          return { sandboxId, status, hostIp, metadata };
        },
      });
    },
    destroySandbox: async ({ sandboxId }, context) =>
      (await destroying(call, sandboxId, ({ id, on }) =>
        call.on(on, "hostagent").destroySandbox({ sandboxId: id }, context),
      )) ?? {},
    listSandboxes: async () => {
      const autoPausedSandboxIds: string[] = [];
      const sandboxes = await call.list<{ sandboxId: string }>(
        "sandbox",
        async (host, options) => {
          const listed = await call.on(host, "hostagent").listSandboxes({}, options);
          for (const id of listed.autoPausedSandboxIds) autoPausedSandboxIds.push(id);
          return listed.sandboxes;
        },
        ({ id, status, image }, detail) => ({
          sandboxId: id,
          status: isResting(status) ? "paused" : status,
          template: image,
          metadata: { detail },
        }),
      );
      return { sandboxes, autoPausedSandboxIds };
    },
    createSnapshot: turnIntoTemplate("createSnapshot"),
    flattenRootfs: turnIntoTemplate("flattenRootfs"),
    deleteSnapshot: async (request) => {
      const name = templateName(request, request.name);
      if (!name) throw new HostlerError("invalid_request", "name the template by team_id and template_id");
      return deleteTemplate(call, name).then(() => ({}));
    },
    terminate: () => Promise.reject(new HostlerError("forbidden", 'a hub ends no agent; see "hostler host drain"')),
  };
}
