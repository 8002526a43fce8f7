import { AGENT } from "../authority/principal.js";
import { hasExpired } from "../lifetime.js";
import type { Core } from "../parts.js";
import type { Workload } from "../workload.js";
import { destroy } from "./destroy.js";
import { suspend } from "./pause.js";
import { keepDiskOnly } from "./stop.js";

const EXPIRED = "its lifetime ran out";
const RETRY_MS = 30_000;

export function isDue({ record, expiryFailedAt }: Workload): boolean {
  return hasExpired(record.status, record.lifetime) && performance.now() - expiryFailedAt > RETRY_MS;
}

/** Call when no change to the workload is under way: a destroy would overtake one that extends its lifetime. */
export async function expire(core: Core, workload: Workload): Promise<void> {
  const { id } = workload;
  try {
    if (workload.record.lifetime?.onExpiry === "destroy") await destroy(core, AGENT, id, false, EXPIRED);
    else {
      await core.changes.apply({ caller: AGENT, operation: "pause", subject: id }, async (context) => {
        if (workload.record.lifetime?.onExpiry === "stop") return keepDiskOnly(core, workload, EXPIRED, context);
        await suspend(core, workload, "paused", context);
        context.announce("sandbox.auto_paused", id, EXPIRED);
      });
    }
  } catch (error) {
    workload.expiryFailedAt = performance.now();
    throw error;
  }
}
