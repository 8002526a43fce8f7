// Instances, desired state and reports. For a host that is away, the hub keeps what is to go to it and what came from it.
import type { MessageInitShape } from "@bufbuild/protobuf";
import { parse as parseToml } from "smol-toml";
import type { Api } from "../../http/rpc.js";
import { HostlerError, messageOf } from "../../wire/errors.js";
import type { InstanceSchema } from "../../wire/gen/hostler/v1/instance_pb.js";
import { formatBytes, limits } from "../../wire/limits.js";
import { decodeText } from "../../wire/text.js";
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

export function stateCalls(call: Call): Partial<Api["state"]> {
  const { database, switchboard } = call.hub;
  return {
    apply: async (request, context) => {
      const host = await call.ownHost();
      const state = call.on(host, "state");
      if (request.dryRun) return state.apply(request, context);
      const plan = await state.apply({ ...request, dryRun: true }, context).catch(unlessAway);
      if (plan?.stale) return plan;
      if (!plan) requireToml(request.text);
      // The text is stored first, since the host takes it even if this call or this hub then ends. The poll carries it
      // only afterwards, or the caller would be told that there was nothing to do.
      const row = database.updateTable("hosts").where("id", "=", host.id);
      await row.set({ desired: request.text }).execute();
      const release = (): Promise<unknown> =>
        row.set((each) => ({ desired_revision: each("desired_revision", "+", 1) })).execute();
      const result = await Promise.resolve(plan && state.apply(request, context).catch(unlessAway)).finally(release);
      if (result) await switchboard.nudge(host);
      return result ?? { queued: true };
    },
  };
}

/** Only the host can tell whether it makes sense. */
function requireToml(text: string): void {
  if (Buffer.byteLength(text) > limits.configurationBytes)
    throw new HostlerError("limit_exceeded", `desired state has at most ${formatBytes(limits.configurationBytes)}`);
  try {
    parseToml(decodeText(Buffer.from(text), "desired state"));
  } catch (error) {
    // The rest of the message quotes the text, which may hold a password.
    const where = error instanceof Error && "line" in error ? `:${error.line}` : "";
    throw new HostlerError("invalid_request", `desired state${where}: ${messageOf(error).split("\n")[0]}`);
  }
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
