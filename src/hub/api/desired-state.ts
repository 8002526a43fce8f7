// The hub keeps each host's desired state as text, so that a host which is away takes it when it is back.
import { createHash } from "node:crypto";
import { parse as parseToml } from "smol-toml";
import type { Api } from "../../http/rpc.js";
import { HostlerError, hasCode, messageOf } from "../../wire/errors.js";
import { formatBytes, limits } from "../../wire/limits.js";
import { decodeText } from "../../wire/text.js";
import { documentOf } from "../store/hosts.js";
import { type Call, unlessAway } from "./call.js";

/** A hub's name for a plan covers the stored text that the plan would replace, and then the host's own name for it. */
export function planAtHub(storedText: string, hostPlan = ""): string {
  return `${createHash("sha256").update(storedText).digest("hex").slice(0, 16)}.${hostPlan}`;
}

export function stateCalls(call: Call): Partial<Api["state"]> {
  const { database, switchboard } = call.hub;
  return {
    apply: async (given, context) => {
      const host = await call.ownHost();
      const state = call.on(host, "state");
      const stored = await documentOf(database, host.id, "desired");
      const request = { ...given, plan: hostPlanIn(given.plan, stored) };
      if (request.dryRun) {
        const preview = await state.apply(request, context);
        return { ...preview, plan: planAtHub(stored, preview.plan) };
      }
      // Only the host can tell whether its plan still holds, so one that names it cannot be queued.
      const orAway = (error: unknown): Promise<never> | undefined =>
        request.plan ? Promise.reject(error) : unlessAway(error);
      const preview = await state.apply({ ...request, dryRun: true }, context).catch(orAway);
      if (preview?.stale) return preview;
      if (!preview) requireToml(request.text);

      // The text is stored first, since the host takes it even if this call or this hub then ends. The poll carries it
      // only afterwards, or the caller would be told that there was nothing to do.
      const row = database.updateTable("hosts").where("id", "=", host.id);
      const replaced = given.plan ? row.where("desired", "=", stored) : row;
      const { numUpdatedRows } = await replaced.set({ desired: request.text }).executeTakeFirstOrThrow();
      if (numUpdatedRows === 0n) throw textChanged();
      const release = (): Promise<unknown> =>
        row.set((each) => ({ desired_revision: each("desired_revision", "+", 1) })).execute();
      const result = await Promise.resolve(preview && state.apply(request, context).catch(unlessAway)).catch(
        async (error: unknown) => {
          const planChanged = request.plan && hasCode(error, "conflict");
          await (planChanged ? row.where("desired", "=", request.text).set({ desired: stored }).execute() : release());
          throw error;
        },
      );
      await release();
      if (result) await switchboard.nudge(host);
      return result ?? { queued: true };
    },
  };
}

function hostPlanIn(plan: string, storedText: string): string {
  const prefix = planAtHub(storedText);
  if (plan && !plan.startsWith(prefix)) throw textChanged();
  return plan ? plan.slice(prefix.length) : "";
}

function textChanged(): HostlerError {
  const message =
    "another desired state has been stored since the preview, so nothing was applied; read it, and preview again";
  return new HostlerError("conflict", message);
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
