// Destroying sandboxes and keeping templates, which both APIs do, and which touch more than the one host.
import { HostlerError, hasCode } from "../../wire/errors.js";
import { holdersOf } from "../store/assets.js";
import { forget, type Located, PLACING } from "../store/workloads.js";
import type { Call } from "./call.js";

/** Undefined if there is no such sandbox. */
export async function destroying<T>(
  call: Call,
  reference: string,
  destroy: (sandbox: Located) => Promise<T>,
): Promise<T | undefined> {
  const found = await call.find(reference);
  const result =
    found &&
    (await destroy(found).catch((error: unknown) =>
      hasCode(error, "sandbox_not_found") ? undefined : Promise.reject(error),
    ));
  // Without its row, it would be made outside the quota.
  if (found?.status === PLACING && result === undefined)
    throw new HostlerError(
      "conflict",
      `"${reference}" is still being made; cancel that create, or try again in a minute`,
    );
  if (found?.kind === "sandbox") await forget(call.hub.database, found);
  return result;
}

/** A template's name means one thing in the whole fleet, so it takes the place of those on other hosts. */
export async function saving<T>(
  call: Call,
  reference: string,
  { name, replace }: { name: string; replace: boolean },
  save: (sandbox: Located) => Promise<T>,
): Promise<T> {
  const { database, switchboard } = call.hub;
  const sandbox = await call.locate(reference);
  const holders = name ? await holdersOf(database, "template", [call.team], [name]) : [];
  const isElsewhere = holders.some(({ host }) => host !== sandbox.host);
  if (isElsewhere && !replace)
    throw new HostlerError("conflict", `a template called "${name}" exists already; replace it, or use another name`);
  const saved = await save(sandbox);
  await switchboard.nudge(sandbox.on);
  if (isElsewhere) await deleteTemplate(call, name, sandbox.host);
  return saved;
}

export async function deleteTemplate(call: Call, name: string, exceptOn?: string): Promise<boolean> {
  const holders = (await holdersOf(call.hub.database, "template", [call.team], [name])).filter(
    ({ host }) => host !== exceptOn,
  );
  for (const { on } of holders) {
    await call.on(on, "sandboxes").deleteTemplate({ name });
    await call.hub.switchboard.nudge(on);
  }
  return holders.length > 0;
}
