import { existsSync, readFileSync, realpathSync } from "node:fs";
import { awaitTool, startTool, tailOf } from "../../linux/tool.js";
import { HostlerError, unless } from "../../wire/errors.js";
import { type HelperVerbs, SMART_DEVICE } from "../../wire/helper.js";
import { MiB } from "../../wire/limits.js";
import type { Request } from "../request.js";
import { parseSmart } from "../smart-output.js";

/** smartctl's exit code for options that it does not know. */
const NOT_UNDERSTOOD = 1;

function attribute(device: string, name: string): string | undefined {
  return unless(["ENOENT"], () => readFileSync(`/sys/block/${device}/${name}`, "latin1").trim());
}

/** Finding the type out can spin a disk up, so smartctl is told. It knows a USB bridge by its ids. */
function typeOf(device: string): string {
  if (device.startsWith("nvme")) return "nvme";
  if (attribute(device, "device/vendor") === "ATA") return "sat";
  return realpathSync(`/sys/block/${device}`).includes("/usb") ? "auto" : "scsi";
}

async function smartctl(device: string, nocheck: string): Promise<{ code: number; output: string }> {
  const options = { purpose: `read the health of ${device}`, timeoutMs: 20_000 };
  const asked = ["--info", "--health", "--attributes", `--nocheck=${nocheck}`, `--device=${typeOf(device)}`];
  const child = startTool(["smartctl", "--json", ...asked, `/dev/${device}`], ["ignore", "pipe", "ignore"], options);
  const output = tailOf(child.stdout, MiB);
  return { code: await awaitTool(child, "close", options), output: output() };
}

/** Reads one disk's health, unless that would wake it. */
export async function smart({ device }: Request): Promise<HelperVerbs["smart"]["answer"]> {
  if (typeof device !== "string" || !SMART_DEVICE.test(device) || !existsSync(`/sys/block/${device}`))
    throw new HostlerError("invalid_request", "the device must be a disk of this machine, such as sda or nvme0n1");
  // Merely opening it would resume it.
  if (attribute(device, "device/power/runtime_status") === "suspended") return { asleep: true };
  if (attribute(device, "queue/rotational") === "1") {
    // With a second status, from smartctl 7.3 on, a disk that cannot tell whether it spins is left alone too.
    const { code, output } = await smartctl(device, "standby,2,2");
    if (code !== NOT_UNDERSTOOD) return parseSmart(output);
  }
  return parseSmart((await smartctl(device, "standby")).output);
}
