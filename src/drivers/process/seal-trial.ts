import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { namespaceAdvice } from "../../linux/apparmor.js";
import { awaitTool, reasonIn, startTool, tailOf } from "../../linux/tool.js";
import { HostlerError } from "../../wire/errors.js";
import { removeLayers, sealCommand } from "./seal.js";
import type { Cover } from "./sealed-covers.js";

export function sealFailure(reason: string, cause?: unknown): HostlerError {
  const message = `could not cut a copy off from the host (${reason}); ${namespaceAdvice()}`;
  return new HostlerError("unsupported", message, { cause });
}

/** Runs `true` as a restore test would run a server. */
export async function trySeal(scratch: string): Promise<void> {
  const layers = join(scratch, "layers");
  const runtime = join(scratch, "runtime");
  mkdirSync(runtime);
  const covers: Cover[] = [
    { path: "/", is: "listed", overlaid: false },
    { path: "/run", is: "empty", overlaid: false },
  ];
  const options = { purpose: "try a restore test", cwd: "/" };
  try {
    const child = startTool([...sealCommand(covers, layers, runtime), "true"], ["pipe", "ignore", "pipe"], options);
    const stderr = tailOf(child.stderr);
    child.stdin?.on("error", () => {}).end("\n");
    if ((await awaitTool(child, "close", options)) !== 0) throw sealFailure(reasonIn(stderr()));
  } finally {
    await removeLayers(layers);
  }
}
