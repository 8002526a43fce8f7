import type { Sample } from "../../../core/metrics.js";
import { create } from "../../../core/operations/create.js";
import { destroy } from "../../../core/operations/destroy.js";
import { pause, takeAutomaticPauses } from "../../../core/operations/pause.js";
import { deleteTemplate, snapshot } from "../../../core/operations/snapshot.js";
import { withGuest } from "../../../core/operations/use.js";
import { resume } from "../../../core/operations/wake.js";
import { isResting } from "../../../core/sleep-policy.js";
import type { Workload } from "../../../core/workload.js";
import { HostlerError } from "../../../wire/errors.js";
import { newSandboxId, templateIds, templateName } from "../../../wire/wrenn-ids.js";
import type { Door } from "../door.js";
import type { Handlers } from "./handlers.js";

type Names =
  | `${"create" | "destroy" | "pause" | "resume" | "ping"}Sandbox`
  | `${"create" | "delete"}Snapshot`
  | `${"get" | "flush"}SandboxMetrics`
  | "listSandboxes"
  | "flattenRootfs"
  | "terminate";

type TemplateRequest = { sandboxId: string; name: string; teamId: string; templateId: string };

export function lifecycleHandlers(door: Door): Handlers<Names> {
  const { core, caller, agent } = door;
  const turnIntoTemplate = async (request: TemplateRequest, diskOnly: boolean): Promise<bigint> => {
    const name = ownTemplate(request);
    const { sizeBytes } = await snapshot(core, caller, request.sandboxId, {
      name,
      diskOnly,
      replace: true,
      thenDestroy: true,
    });
    return BigInt(sizeBytes);
  };

  return {
    createSandbox: async (request, { signal }) => {
      const id = request.sandboxId || newSandboxId();
      const template = templateName(request, request.template);
      const [cpus, memoryMb, diskMb] = [request.vcpus, request.memoryMb, request.diskSizeMb].map((size) =>
        Math.max(0, size),
      );
      const env = { ...request.defaultEnv, WRENN_SANDBOX_ID: id, WRENN_TEMPLATE_ID: templateIds(template).templateId };
      const wanted = { id, template, limits: { cpus, memoryMb, diskMb }, user: request.defaultUser, env };
      return summary(await create(core, caller, { ...wanted, idleTimeoutSec: request.timeoutSec }, { signal }));
    },
    destroySandbox: async ({ sandboxId }) => {
      await destroy(core, caller, sandboxId);
      return {};
    },
    pauseSandbox: async ({ sandboxId }) => {
      await pause(core, caller, sandboxId);
      return {};
    },
    resumeSandbox: async ({ sandboxId, timeoutSec, defaultUser, defaultEnv, kernelVersion }) => {
      const options = { idleTimeoutSec: timeoutSec, user: defaultUser, env: defaultEnv, kernelVersion };
      return summary(await resume(core, caller, sandboxId, options));
    },
    pingSandbox: (_request, { grant, signal }) => withGuest(core, grant, signal, async () => ({})),
    listSandboxes: () => ({
      autoPausedSandboxIds: takeAutomaticPauses(core, caller),
      sandboxes: core.registry.sandboxes().map((workload) => {
        const { spec, origin, createdAt } = workload.record;
        return {
          ...summary(workload),
          ...templateIds(spec.template),
          template: spec.template || origin.image.name,
          vcpus: Math.ceil(spec.limits.cpus),
          memoryMb: spec.limits.memoryMb,
          timeoutSec: spec.idleTimeoutSec,
          createdAtUnix: unixSeconds(createdAt),
          lastActiveAtUnix: unixSeconds(workload.activity.lastAt),
        };
      }),
    }),
    terminate: () => {
      agent.stop({ destroySandboxes: true });
      return {};
    },

    createSnapshot: async (request) => ({ name: request.name, sizeBytes: await turnIntoTemplate(request, false) }),
    flattenRootfs: async (request) => ({ sizeBytes: await turnIntoTemplate(request, true) }),
    deleteSnapshot: async (request) => {
      await deleteTemplate(core, caller, ownTemplate(request));
      return {};
    },

    getSandboxMetrics: ({ sandboxId, range }) => ({
      points: core.registry.get(sandboxId).metrics.range(range, Date.now()).map(point),
    }),
    flushSandboxMetrics: ({ sandboxId }) => {
      const tiers = core.registry.get(sandboxId).metrics.flush();
      return {
        points10m: tiers["10m"].map(point),
        points2h: tiers["2h"].map(point),
        points24h: tiers["24h"].map(point),
      };
    },
  };
}

function ownTemplate(request: Omit<TemplateRequest, "sandboxId">): string {
  const name = templateName(request, request.name);
  if (name) return name;
  throw new HostlerError(
    "invalid_request",
    "name the template by team_id and template_id; all zeros is the built-in image",
  );
}

/** This contract knows no sleep. A sandbox at rest is paused as far as it can tell, and `metadata.sleep` says more. */
function summary({
  record,
  link,
  warnings,
}: Workload): Record<"sandboxId" | "status" | "hostIp", string> & { metadata: Record<string, string> } {
  const { id, status, detail, spec } = record;
  const notes = {
    ...(detail && { detail }),
    ...(warnings.length > 0 && { warnings: warnings.join("\n") }),
    ...(isResting(status) && { sleep: status }),
  };
  const metadata = { ...record.metadata, driver: spec.driver, ...notes };
  return { sandboxId: id, status: isResting(status) ? "paused" : status, hostIp: link?.hostIp ?? "", metadata };
}

function unixSeconds(ms: number): bigint {
  return BigInt(Math.floor(ms / 1000));
}

/** This contract has no way to leave a value out, so one that cannot be measured is zero. */
function point({
  at,
  cpuPercent,
  memoryBytes,
  diskBytes,
}: Sample): Record<"timestampUnix" | "memBytes" | "diskBytes", bigint> & { cpuPct: number } {
  return {
    timestampUnix: unixSeconds(at),
    cpuPct: cpuPercent || 0,
    memBytes: BigInt(memoryBytes || 0),
    diskBytes: BigInt(diskBytes || 0),
  };
}
