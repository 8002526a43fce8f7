// Instances, desired state and jobs. A host that is there gets them at once, and one that is away with its next poll.
import type { MessageInitShape } from "@bufbuild/protobuf";
import { parse as parseToml } from "smol-toml";
import type { Api } from "../../http/rpc.js";
import { HostlerError, hasCode, messageOf } from "../../wire/errors.js";
import type { InstanceSchema } from "../../wire/gen/hostler/v1/instance_pb.js";
import type { JobSchema } from "../../wire/gen/hostler/v1/job_pb.js";
import { parseJob, requireJobSize } from "../../wire/job.js";
import { formatBytes, limits } from "../../wire/limits.js";
import { decodeText } from "../../wire/text.js";
import { documentOf, findHost, type HostAddress } from "../store/hosts.js";
import type { Call } from "./call.js";

const MOST_QUEUED_JOBS = 100;

/** Undefined if the host is away. */
function unlessAway(error: unknown): undefined {
  if (!hasCode(error, "agent_unreachable", "host_draining") || error.details.restarting) throw error;
  return undefined;
}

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

export function jobCalls(call: Call): Partial<Api["jobs"]> {
  const { database } = call.hub;
  const queuedFor = async ({
    id,
  }: HostAddress): Promise<(MessageInitShape<typeof JobSchema> & { nonce: string })[]> => {
    const rows = await database.selectFrom("jobs").selectAll().where("host", "=", id).orderBy("queued_at").execute();
    return rows.map(({ nonce, operation, target, queued_at, refusal }) => ({
      ...{ nonce, operation, target, acceptedAtMs: BigInt(queued_at), state: refusal ? "refused" : "queued" },
      result: refusal || "the host will get it with a poll",
    }));
  };
  return {
    draftJob: async (request, context) => {
      const instance = (await call.find(request.target))?.id;
      return call.on(await call.ownHost(instance), "jobs").draftJob(request, context);
    },
    // The hub reads the job to learn where it goes. It has no key with which to check or make a signature.
    submitJob: async (request, context) => {
      requireJobSize(request.job, request.signature);
      const { host: id, nonce, operation, target, expires } = parseJob(request.job);
      const host = await findHost(database, id, [call.team]);
      const waitsForWindow = operation === "update" && host.update_window !== "";
      const ended = waitsForWindow
        ? undefined
        : await call.on(host, "jobs").submitJob(request, context).catch(unlessAway);
      if (ended) return ended;
      if ((await queuedFor(host)).filter(({ state }) => state === "queued").length >= MOST_QUEUED_JOBS)
        throw new HostlerError(
          "limit_exceeded",
          `${MOST_QUEUED_JOBS} jobs wait for "${host.name}" already; bring it back first`,
        );
      const job = {
        operation,
        target,
        job: Buffer.from(request.job).toString("base64"),
        signature: request.signature,
        queued_at: Date.now(),
        refusal: "",
      };
      await database
        .insertInto("jobs")
        .values({ host: host.id, nonce, ...job })
        .onConflict((conflict) => conflict.columns(["host", "nonce"]).doUpdateSet(job))
        .execute();
      void call.hub.switchboard.nudge(host);
      return {
        nonce,
        operation,
        target,
        state: "queued",
        result: waitsForWindow
          ? `it waits for the host's update window, ${host.update_window}, and expires at ${expires}; if that is too soon, make it with --expires`
          : "the host will get it with a poll",
        acceptedAtMs: BigInt(job.queued_at),
      };
    },
    listJobs: async (request, context) => {
      const host = await call.ownHost();
      const [{ jobs = [] } = {}, queued] = await Promise.all([
        call.on(host, "jobs").listJobs(request, context).catch(unlessAway),
        queuedFor(host),
      ]);
      return { jobs: [...jobs, ...queued.filter(({ nonce }) => !jobs.some((job) => job.nonce === nonce))] };
    },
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
