import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
import { sees } from "../../../core/authority/scope.js";
import { ENDLESS } from "../../../core/lifetime.js";
import type { Sample } from "../../../core/metrics.js";
import { abandon } from "../../../core/operations/abandon.js";
import { create } from "../../../core/operations/create.js";
import { destroy } from "../../../core/operations/destroy.js";
import { pause } from "../../../core/operations/pause.js";
import { deleteTemplate, fork, rollback, snapshot } from "../../../core/operations/snapshot.js";
import { pauseToDisk } from "../../../core/operations/stop.js";
import { createPreview, revokePreview, update } from "../../../core/operations/update.js";
import { resume } from "../../../core/operations/wake.js";
import type { Secrets } from "../../../core/secrets.js";
import type { SandboxRequest } from "../../../core/spec.js";
import type { Template } from "../../../core/template.js";
import type { Workload } from "../../../core/workload.js";
import { reporting } from "../../../http/streams.js";
import type {
  CreateRequest,
  SampleSchema,
  SandboxSchema,
  SandboxService,
  Secret,
  TemplateSchema,
} from "../../../wire/gen/hostler/v1/sandbox_pb.js";
import type { Door } from "../door.js";

export function sandboxHandlers({ core, caller, agent }: Door): ServiceImpl<typeof SandboxService> {
  const { registry } = core;
  return {
    create: async (request, { signal }) =>
      describe(await create(core, caller, requestOf(request), { signal, requestId: request.requestId })),
    createWithProgress: (request, { signal }) =>
      reporting(signal, async (report) => {
        const progress = (value: string): void => void report({ event: { case: "step", value } });
        return {
          event: {
            case: "sandbox",
            value: describe(
              await create(core, caller, requestOf(request), { signal, progress, requestId: request.requestId }),
            ),
          },
        };
      }),
    abandon: async ({ requestId }) => ({ ids: await abandon(core, caller, requestId) }),
    get: ({ sandbox }) => describe(registry.get(registry.idOf(sandbox))),
    list: () => ({
      sandboxes: registry
        .sandboxes()
        .filter(({ id }) => sees(caller, id))
        .map(describe),
    }),
    destroy: async ({ sandbox, quick }) => ({ existed: await destroy(core, caller, registry.idOf(sandbox), quick) }),
    pause: async ({ sandbox, diskOnly }) =>
      describe(await (diskOnly ? pauseToDisk : pause)(core, caller, registry.idOf(sandbox))),
    resume: async ({ sandbox, lifetime }) => describe(await resume(core, caller, registry.idOf(sandbox), { lifetime })),
    snapshot: async ({ sandbox, name, replace, diskOnly }) =>
      describeTemplate(
        await snapshot(core, caller, registry.idOf(sandbox), { name, replace, diskOnly, thenDestroy: false }),
      ),
    rollback: async ({ sandbox, template }) => describe(await rollback(core, caller, registry.idOf(sandbox), template)),
    fork: async ({ sandbox, count, lifetime, requestId }, { signal }) => ({
      sandboxes: (await fork(core, caller, registry.idOf(sandbox), { count, lifetime, requestId, signal })).map(
        describe,
      ),
    }),
    update: async ({ sandbox, secrets, ...wanted }) =>
      describe(await update(core, caller, registry.idOf(sandbox), { ...wanted, secrets: secretsOf(secrets) })),
    createPreview: async (request) => {
      const id = registry.idOf(request.sandbox);
      return { url: await agent.previewUrl(id, await createPreview(core, caller, id, request.port, request.public)) };
    },
    revokePreview: async ({ sandbox, port }) => {
      await revokePreview(core, caller, registry.idOf(sandbox), port);
      return {};
    },
    getMetrics: ({ sandbox, range }) => ({
      samples: registry.get(registry.idOf(sandbox)).metrics.range(range, Date.now()).map(describeSample),
    }),
    listTemplates: () => ({ templates: core.templates.all().map(describeTemplate) }),
    deleteTemplate: async ({ name }) => ({ existed: await deleteTemplate(core, caller, name) }),
  };
}

function requestOf(request: CreateRequest): SandboxRequest {
  return { ...request, secrets: secretsOf(request.secrets) };
}

function secretsOf(secrets: Record<string, Secret>): Secrets {
  return Object.fromEntries(
    Object.entries(secrets).map(([name, { source }]) => [
      name,
      source.case === "file" ? { file: source.value } : { value: source.value ?? "" },
    ]),
  );
}

function describe({
  record,
  activity,
  metrics,
  link,
  warnings,
  diskTrouble,
}: Workload): MessageInitShape<typeof SandboxSchema> {
  const { id, status, metadata, spec, origin } = record;
  const detail = diskTrouble ?? record.detail;
  const { name, driver, template, limits, labels, idleTimeoutSec, mounts, network, ports, sleep, tenant, pool } = spec;
  const { expiresAt, ...lifetime } = record.lifetime ?? ENDLESS;
  return {
    ...{ id, name, status, detail, driver, template, limits, labels, metadata, warnings, idleTimeoutSec, mounts },
    ...{ network, ports, sleep, tenant, pool, lifetime },
    expiresAtMs: BigInt(expiresAt),
    hostIp: link?.hostIp,
    secrets: Object.keys(spec.secrets),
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
