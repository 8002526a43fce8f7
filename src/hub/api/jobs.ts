// Signed jobs. A host that is there gets one at once, and one that is away with its next poll.
import type { MessageInitShape } from "@bufbuild/protobuf";
import type { Api } from "../../http/rpc.js";
import { HostlerError } from "../../wire/errors.js";
import type { JobSchema } from "../../wire/gen/hostler/v1/job_pb.js";
import { parseJob, requireJobSize } from "../../wire/job.js";
import { findHost, type HostAddress } from "../store/hosts.js";
import { type Call, unlessAway } from "./call.js";

const MOST_QUEUED_JOBS = 100;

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
