import { release } from "node:os";
import type { Capacity } from "../core/capacity.js";
import type { Check, Driver } from "../core/driver.js";
import type { Networks } from "../core/network.js";
import { GUEST_ENVIRONMENT, guestCommand, type Runtimes } from "../images/runtime.js";
import { runTool } from "../linux/tool.js";
import type { Assets } from "../storage/assets.js";
import { hasCode, messageOf } from "../wire/errors.js";
import { checkNeeds } from "./needs.js";

interface Parts {
  home: string;
  drivers: readonly Pick<Driver, "probe">[];
  assets: Assets;
  runtimes: Runtimes;
  capacity: Capacity;
  networks: Networks;
  /** A name or a path. */
  steamcmd: string;
}

/** What works on this host, and for what does not, why and what to do. */
export async function diagnose(parts: Parts): Promise<Check[]> {
  const { home, drivers, assets, runtimes, capacity, networks, steamcmd } = parts;
  const shortage = capacity.shortage();
  return [
    { name: "home", status: shortage ? "missing" : "ok", detail: shortage ?? home },
    checkKernel(release()),
    await assets.holding(() => checkRuntime(assets, runtimes)),
    ...(await Promise.all(drivers.map((driver) => driver.probe()))).flat(),
    ...(await networks.probe()),
    ...(await checkNeeds(steamcmd)),
  ];
}

export function checkKernel(version: string): Check {
  const [major = 0, minor = 0] = version.split(".").map((part) => Number.parseInt(part, 10));
  if (major > 5 || (major === 5 && minor >= 12)) return { name: "kernel", status: "ok", detail: `Linux ${version}` };
  return { name: "kernel", status: "missing", detail: `Linux ${version} is too old; boot 5.12 or later` };
}

/** Some distributions' Node loads its own JavaScript from system folders, which no image has. */
async function checkRuntime(assets: Assets, runtimes: Runtimes): Promise<Check> {
  const name = "guest agent";
  try {
    const runtime = await runtimes.current();
    const inEmptyRoot = ["unshare", "--map-root-user", `--root=${assets.path(runtime.id)}`];
    const env = Object.fromEntries(
      [...GUEST_ENVIRONMENT, "NODE_OPTIONS=", "NODE_EXTRA_CA_CERTS="].map((line) => line.split("=")),
    );
    const version = await runTool([...inEmptyRoot, ...guestCommand(runtime, "/root", "--check")], {
      purpose: "run it in an empty root",
      env,
    });
    return { name, status: "ok", detail: `runs in any image, on Node ${version.trim()}` };
  } catch (error) {
    if (hasCode(error, "missing_dependency")) return { name, status: "missing", detail: error.message };
    const advice = "if this Node needs system files, set [sandbox] guest_node to a build from nodejs.org";
    return { name, status: "missing", detail: `${messageOf(error)}; ${advice}` };
  }
}
