// What a hub needs to know to find things on this host, and to place new ones.
import type { Data } from "../../core/data/data.js";
import type { HostEvent } from "../../core/events.js";
import { isGuest } from "../../core/instances/spec.js";
import type { Core } from "../../core/parts.js";
import { limits } from "../../wire/limits.js";
import type { Inventory, PolledEvent } from "../../wire/poll.js";
import { splitName } from "../../wire/teams.js";

export function inventoryOf({ core, instances }: Data): Inventory {
  const sandboxes = core.registry.sandboxes().map(({ record: { id, team = "", status, spec, origin, createdAt } }) => ({
    ...{ kind: "sandbox" as const, id, team, status, createdAt, driver: spec.driver },
    ...{ name: splitName(spec.name).name, image: splitName(spec.template).name || origin.image.name },
    ...{ cpus: spec.limits.cpus, memoryMb: spec.limits.memoryMb },
  }));
  const servers = instances.all().map(({ id, spec: { label, launch }, record, state }) => ({
    ...{ kind: "instance" as const, id, team: "", status: state, createdAt: record.createdAt, name: label },
    ...{ driver: launch?.driver ?? "", image: isGuest(launch) ? launch.image : "", cpus: 0, memoryMb: 0 },
  }));
  const assets = [
    ...core.templates.all().map(({ name, limits: { cpus, memoryMb }, memory: fixed }) => ({
      ...{ kind: "template" as const, ...splitName(name) },
      limits: { cpus, memoryMb, fixed },
    })),
    ...core.volumes.list().map(({ name }) => ({ kind: "volume" as const, ...splitName(name) })),
    ...core.images.list().map(({ image }) => ({ kind: "image" as const, name: image.name, team: "" })),
  ];
  // A poll with more would be refused, and the host would go missing.
  return {
    workloads: [...servers, ...sandboxes].slice(0, limits.hostWorkloads),
    assets: assets.slice(0, limits.hostWorkloads),
  };
}

export async function driversSetUp({ drivers }: Core): Promise<string[]> {
  const probes = await Promise.all(drivers.map((driver) => driver.probe()));
  return drivers.filter((_, index) => probes[index]?.some(({ status }) => status === "ok")).map(({ name }) => name);
}

/** Says whose each event is. It remembers the teams of sandboxes, since the last event of one comes when it is gone. */
export function eventLabeller({ registry }: Core): (event: HostEvent) => PolledEvent {
  const teams = new Map(registry.sandboxes().map(({ id, record }) => [id, record.team]));
  return (event) => {
    const { type, subject } = event;
    if (/^(template|volume)\./.test(type)) {
      const { team, name } = splitName(subject);
      return { ...event, team, subject: name };
    }
    if (!/^(sandbox|network)\./.test(type)) return { ...event, team: "" };
    const team = registry.find(subject)?.record.team ?? teams.get(subject);
    if (type === "sandbox.destroyed") teams.delete(subject);
    else if (team) teams.set(subject, team);
    return { ...event, team: team ?? "", detail: splitName(event.detail).name };
  };
}
