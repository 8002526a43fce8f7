import { release } from "node:os";
import type { Check, Driver } from "../core/driver.js";
import type { Core } from "../core/parts.js";
import { tryContainers } from "./container-trials.js";
import { checkNeeds, type Trials } from "./needs.js";

interface Parts {
  home: string;
  containers: Driver;
  otherDrivers: readonly Pick<Driver, "probe">[];
  trials: Trials;
  /** A name or a path. */
  steamcmd: string;
}

/** What works on this host, and for what does not, why and what to do. */
export async function diagnose(core: Core, parts: Parts): Promise<Check[]> {
  const { home, containers, otherDrivers, trials, steamcmd } = parts;
  const shortage = core.capacity.shortage();
  const containerChecks = await containers.probe();
  const canTryContainers = containerChecks.every(({ status }) => status !== "missing");
  return [
    { name: "home", status: shortage ? "missing" : "ok", detail: shortage ?? home },
    checkKernel(release()),
    ...(canTryContainers ? await tryContainers(core, containers) : []),
    ...containerChecks,
    ...(await Promise.all(otherDrivers.map((driver) => driver.probe()))).flat(),
    ...(await core.networks.probe()),
    ...(await checkNeeds(trials, steamcmd)),
  ];
}

export function checkKernel(version: string): Check {
  const [major = 0, minor = 0] = version.split(".").map((part) => Number.parseInt(part, 10));
  if (major > 5 || (major === 5 && minor >= 12)) return { name: "kernel", status: "ok", detail: `Linux ${version}` };
  return { name: "kernel", status: "missing", detail: `Linux ${version} is too old; boot 5.12 or later` };
}
