import { runTool } from "./tool.js";

const CONVERT_MS = 24 * 3_600_000;

/** `source` is spelled out in QEMU's block options, so that no format is guessed from what a guest wrote. Zeros take no space. */
export async function convertDisk(
  source: object,
  format: "raw" | "qcow2",
  target: string,
  signal: AbortSignal,
): Promise<void> {
  const convert = ["qemu-img", "convert", "-q", "-U", "-O", format, `json:${JSON.stringify(source)}`, target];
  await runTool(["setpriv", "--pdeathsig", "KILL", ...convert], {
    purpose: "copy a VM's disk",
    timeoutMs: CONVERT_MS,
    signal,
  });
}
