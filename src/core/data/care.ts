// What goes with every start of an instance, and what settles the procedures that a crash cut short.

import { createHmac } from "node:crypto";
import { HostlerError, messageOf } from "../../wire/errors.js";
import { isWithin } from "../../wire/paths.js";
import { HUB } from "../authority/principal.js";
import { requirePrivileges, resolveImage } from "../authority/privileges.js";
import type { Care, Instance } from "../instances/instance.js";
import { type InstanceSpec, imageOf, isGuest, type Launch } from "../instances/spec.js";
import { attach } from "../instances/supervise.js";
import { thin } from "./back-up.js";
import { SNAPSHOTS } from "./backup.js";
import { bringUp, settleBringUp } from "./bring-up.js";
import { choose, listBackups } from "./catalogue.js";
import { custodianFor, type Data } from "./data.js";
import { unquiesce } from "./hooks.js";
import { redeploy, settleRedeploy } from "./redeploy.js";

export function careOf(data: Data): Care {
  return {
    obstacle: ({ spec, record }) => {
      if (record.removal) return "it is being removed";
      const away = data.targets
        .all()
        .find(
          (target) =>
            (target.state !== "attached" || target.spec.state !== "attached") &&
            standsOn(spec, target.spec.id, target.path),
        );
      return away && `its storage "${away.spec.id}" is ${away.state === "attached" ? away.spec.state : away.state}`;
    },

    start: async (instance, signal, run) => {
      const { wanted } = instance;
      if (!wanted) return instance.update({ desired: "stopped" });
      // The runner acts as the agent, and the name may have come to stand for something else since it was judged.
      if (instance.record.unsignedImage && isGuest(wanted) && wanted.image === imageOf(instance.spec))
        requirePrivileges(data.core, HUB, resolveImage(data.core, wanted.image));
      if (instance.record.unprovisioned) await provision(data, instance, signal);
      const base = custodianFor(data, instance.spec).baseOf?.(instance);
      if (base) await bringUp(data, instance, [base], { signal, progress: () => {} });
      custodianFor(data, instance.spec).attachStorage(instance);
      const start = async (launch: Launch): Promise<void> => run(launch, await bootstrap(data, instance, launch));
      if (instance.proven !== wanted) {
        // Met later, that refusal would count against the image.
        data.core.authority.requireLasting();
        return redeploy(data, instance, wanted, signal, start);
      }
      await start(wanted);
      if (isGuest(wanted)) instance.update({ deployed: wanted });
    },

    settle: async (instance, signal) => {
      await attach(instance, signal);
      await unquiesce(instance);
      await settleBringUp(data, instance, signal);
      await settleRedeploy(data, instance, signal);
    },

    erase: async (instance, removal, signal) => {
      // First, while the files that describe it are there.
      if (removal.volumes && !instance.record.scratch) await clearAway(data, instance, signal);
      await custodianFor(data, instance.spec).erase(instance, removal, signal);
      for (const custodian of data.custodians) custodian.disown?.(instance);
      if (removal.volumes && !instance.record.scratch)
        await thin(data, instance, { storage: SNAPSHOTS, set: "" }, (all) => all);
    },
  };
}

/** An engine that is away, or a compose file that has gone, must not keep an instance for ever. */
async function clearAway({ audit, core }: Data, { id, spec, parts }: Instance, signal: AbortSignal): Promise<void> {
  if (!spec.launch) return;
  await parts.runners[spec.launch.driver].clearAway?.(spec.launch, signal).catch((error: unknown) => {
    signal.throwIfAborted();
    const detail = messageOf(error);
    core.log.warn({ subject: id, reason: detail }, "its containers are left; remove them by hand");
    audit.note({ actor: "agent", action: "remove containers", target: id, outcome: "failed", detail });
  });
}

/** Whether any of its data lies on that target, whose folder is `path`. */
export function standsOn({ holdings }: InstanceSpec, id: string, path: string): boolean {
  return holdings.some(({ source, storage }) => storage === id || (path !== "" && isWithin(source, path)));
}

/** Data that is there already is never overwritten. */
async function provision(data: Data, instance: Instance, signal: AbortSignal): Promise<void> {
  const { golden } = instance.spec;
  if (golden && (await custodianFor(data, instance.spec).isVacant(instance, ""))) {
    const listing = await listBackups(data, signal);
    const named = listing.backups.find(({ id }) => golden.length >= 8 && id.startsWith(golden));
    const sources = named ? ([named] as const) : choose(data, listing, golden, "");
    const occupied = (place: string): never => {
      throw new HostlerError("conflict", `there is data in ${place} already; remove that, or the instance's golden`);
    };
    await bringUp(data, instance, sources, { signal, progress: () => {}, occupied });
  }
  instance.update({ unprovisioned: false });
}

/** It is worked out, and so is stored nowhere. A copy or a successor has another. */
export function tokenOf({ sealer }: Data, { id, record }: Instance): string {
  return `${id}.${createHmac("sha256", sealer.derive("guest tokens")).update(record.incarnation).digest("hex")}`;
}

async function bootstrap(data: Data, instance: Instance, launch: Launch): Promise<Partial<Launch>> {
  const { id, guestApi, bootstrap: config } = instance.spec;
  if (!guestApi && Object.keys(config).length === 0) return {};
  const api = guestApi
    ? { ...(await data.guestApi.endpoint(isGuest(launch) ? "link" : "host")), token: tokenOf(data, instance) }
    : undefined;
  const json = JSON.stringify({ format: 1, instance: id, api, config });
  const env = {
    HOSTLER_BOOTSTRAP: json,
    ...(api && { HOSTLER_API_URL: api.url, HOSTLER_API_TOKEN: api.token, HOSTLER_API_CERT: api.certificate }),
  };
  return { env: { ...launch.env, ...env }, ...(isGuest(launch) && { bootstrap: json }) };
}
