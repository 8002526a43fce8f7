import type { Capacity } from "../core/capacity.js";
import type { Check, Driver } from "../core/driver.js";
import type { Networks } from "../core/network.js";
import { GUEST_ENVIRONMENT, guestCommand, type Runtimes } from "../images/runtime.js";
import { requireTools, type Tool } from "../linux/packages.js";
import { runTool } from "../linux/tool.js";
import type { Assets } from "../storage/assets.js";
import { messageOf } from "../wire/errors.js";

interface Parts {
  home: string;
  drivers: readonly Pick<Driver, "probe">[];
  assets: Assets;
  runtimes: Runtimes;
  capacity: Capacity;
  networks: Networks;
}

/** What works on this host, and for what does not, why and what to do. */
export async function diagnose({ home, drivers, assets, runtimes, capacity, networks }: Parts): Promise<Check[]> {
  const shortage = capacity.shortage();
  return [
    { name: "home", status: shortage ? "missing" : "ok", detail: shortage ?? home },
    await assets.holding(() => checkRuntime(assets, runtimes)),
    ...(await Promise.all(drivers.map((driver) => driver.probe()))).flat(),
    ...(await networks.probe()),
    checkTools("minimal image", ["busybox"], "the minimal image"),
    checkTools("OCI images", ["skopeo", "umoci"]),
    checkTools("backups", ["restic", "bwrap"], "backups and restore tests"),
  ];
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
    const advice = "if this Node needs system files, set [sandbox] guest_node to a build from nodejs.org";
    return { name, status: "missing", detail: `${messageOf(error)}; ${advice}` };
  }
}

function checkTools(name: string, tools: Tool[], purpose = name): Check {
  try {
    requireTools(purpose, tools);
    return { name, status: "ok", detail: tools.join(", ") };
  } catch (error) {
    return { name, status: "limited", detail: messageOf(error) };
  }
}
