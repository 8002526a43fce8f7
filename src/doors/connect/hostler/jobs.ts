import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
import type { JobRecord } from "../../../core/jobs/jobs.js";
import type { JobSchema, JobService } from "../../../wire/gen/hostler/v1/job_pb.js";
import { operationNamed } from "../../../wire/job.js";
import { limits } from "../../../wire/limits.js";
import type { Door } from "../door.js";

export function jobHandlers({ jobs, data: { audit }, caller }: Door): ServiceImpl<typeof JobService> {
  return {
    draftJob: ({ operation, target }) => jobs.draft(operationNamed(operation), target),
    submitJob: async ({ job, signature }) => describe(await jobs.submit(caller, job, signature)),
    listJobs: () => ({ jobs: jobs.list().map(describe) }),
    readAudit: async ({ count }) => {
      const { entries: verified, problem } = await audit.verify();
      return { entries: audit.tail(Math.min(count, limits.listedEntries)), verified, problem };
    },
  };
}

function describe({
  job,
  state,
  result,
  acceptedAt,
  repeated,
}: JobRecord & { repeated?: boolean }): MessageInitShape<typeof JobSchema> {
  const { nonce, operation, target } = job;
  return { nonce, operation, target, state, result, repeated, acceptedAtMs: BigInt(acceptedAt) };
}
