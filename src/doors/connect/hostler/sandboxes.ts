import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
import type { Sample } from "../../../core/metrics.js";
import { create } from "../../../core/operations/create.js";
import { destroy } from "../../../core/operations/destroy.js";
import { pause, resume } from "../../../core/operations/pause.js";
import { deleteTemplate, fork, rollback, snapshot } from "../../../core/operations/snapshot.js";
import type { Template } from "../../../core/template.js";
import type { Workload } from "../../../core/workload.js";
import type {
  SampleSchema,
  SandboxSchema,
  SandboxService,
  TemplateSchema,
} from "../../../wire/gen/hostler/v1/sandbox_pb.js";
import type { Door } from "../door.js";
import { reporting } from "../streams.js";

export function sandboxHandlers({ core, caller }: Door): ServiceImpl<typeof SandboxService> {
  const { registry } = core;
  return {
    create: async (request, { signal }) => describe(await create(core, caller, request, { signal })),
    createWithProgress: (request, { signal }) =>
      reporting(signal, async (report) => {
        const progress = (value: string): void => void report({ event: { case: "step", value } });
        return {
          event: { case: "sandbox", value: describe(await create(core, caller, request, { signal, progress })) },
        };
      }),
    get: ({ sandbox }) => describe(registry.get(registry.idOf(sandbox))),
    list: () => ({ sandboxes: registry.all().map(describe) }),
    destroy: async ({ sandbox, quick }) => ({ existed: await destroy(core, caller, registry.idOf(sandbox), quick) }),
    pause: async ({ sandbox }) => describe(await pause(core, caller, registry.idOf(sandbox))),
    resume: async ({ sandbox }) => describe(await resume(core, caller, registry.idOf(sandbox))),
    snapshot: async ({ sandbox, name, replace, diskOnly }) =>
      describeTemplate(
        await snapshot(core, caller, registry.idOf(sandbox), { name, replace, diskOnly, thenDestroy: false }),
      ),
    rollback: async ({ sandbox, template }) => describe(await rollback(core, caller, registry.idOf(sandbox), template)),
    fork: async ({ sandbox, count }, { signal }) => ({
      sandboxes: (await fork(core, caller, registry.idOf(sandbox), count, signal)).map(describe),
    }),
    getMetrics: ({ sandbox, range }) => ({
      samples: registry.get(registry.idOf(sandbox)).metrics.range(range, Date.now()).map(describeSample),
    }),
    listTemplates: () => ({ templates: core.templates.all().map(describeTemplate) }),
    deleteTemplate: async ({ name }) => ({ existed: await deleteTemplate(core, caller, name) }),
  };
}

function describe({ record, activity, metrics }: Workload): MessageInitShape<typeof SandboxSchema> {
  const { id, status, detail, metadata, warnings, spec, origin } = record;
  const { name, driver, template, limits, labels, idleTimeoutSec, mounts } = spec;
  return {
    ...{ id, name, status, detail, driver, template, limits, labels, metadata, warnings, idleTimeoutSec, mounts },
    image: origin.image.name,
    entrypoint: origin.image.config.entrypoint,
    cmd: origin.image.config.cmd,
    createdAtMs: BigInt(record.createdAt),
    lastActiveAtMs: BigInt(activity.lastAt),
    usage: metrics.latest && describeSample(metrics.latest),
  };
}

function describeSample({ at, cpuPercent, memoryBytes, diskBytes }: Sample): MessageInitShape<typeof SampleSchema> {
  const measured = (bytes: number): bigint | undefined => (Number.isNaN(bytes) ? undefined : BigInt(bytes));
  return {
    atMs: BigInt(at),
    cpuPercent: Number.isNaN(cpuPercent) ? undefined : cpuPercent,
    memoryBytes: measured(memoryBytes),
    diskBytes: measured(diskBytes),
  };
}

function describeTemplate(template: Template): MessageInitShape<typeof TemplateSchema> {
  const { name, driver, memory, sandbox, origin, sizeBytes, createdAt } = template;
  return {
    name,
    driver,
    memory,
    sandbox,
    image: origin.image.name,
    sizeBytes: BigInt(sizeBytes),
    createdAtMs: BigInt(createdAt),
  };
}
