import { runTool } from "../linux/tool.js";
import { HostlerError, messageOf } from "../wire/errors.js";

/** The flags keep umount from looking at the mount, or asking its server: either may be dead. */
export async function umount(point: string, { lazily }: { lazily: boolean }): Promise<void> {
  const argv = ["umount", "--internal-only", "--no-canonicalize", ...(lazily ? ["--lazy"] : []), point];
  await runTool(argv, { purpose: `unmount ${point}` }).catch((error: unknown) => {
    if (!/is busy/.test(messageOf(error))) throw error;
    throw new HostlerError("conflict", `${point} is in use, so it stays mounted; stop what has files open there`);
  });
}
