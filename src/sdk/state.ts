import type * as pb from "../wire/gen/hostler/v1/state_pb.js";
import type { Rpc } from "./rpc.js";
import type { Abortable } from "./types/common.js";
import type { ApplyOptions, ApplyResult, Step, TargetInfo } from "./types/data.js";

export function stepOf({ $typeName, $unknown, ...plain }: pb.Step): Step {
  return plain as Step;
}

export async function apply(
  rpc: Rpc,
  text: string,
  { file, dryRun, confirm: confirmed, plan: previewed, signal }: ApplyOptions,
): Promise<ApplyResult> {
  const { steps, stale, queued, plan } = await rpc.state.apply(
    { text, file, dryRun, confirmed, plan: previewed },
    { signal },
  );
  return { steps: steps.map(stepOf), stale, ...(queued && { queued }), ...(plan && { plan }) };
}

function targetOf({ $typeName, $unknown, freeBytes, totalBytes, ...plain }: pb.Target): TargetInfo {
  const measured = freeBytes !== undefined && { freeBytes: Number(freeBytes), totalBytes: Number(totalBytes) };
  return { ...plain, ...measured } as TargetInfo;
}

/** The storage manifest. Nothing here deletes what is on a target. */
export class Storage {
  /** @internal */
  constructor(private readonly rpc: Rpc) {}

  async list({ signal }: Abortable = {}): Promise<TargetInfo[]> {
    return (await this.rpc.state.listTargets({}, { signal })).targets.map(targetOf);
  }

  /** Anything but `attached` needs `confirm`, and stops the instances that have data on it. */
  async setState(
    target: string,
    state: TargetInfo["state"],
    { confirm: confirmed, signal }: Abortable & { confirm?: boolean } = {},
  ): Promise<TargetInfo> {
    return targetOf(await this.rpc.state.setTargetState({ target, state, confirmed }, { signal }));
  }

  async remove(target: string, { confirm: confirmed, signal }: Abortable & { confirm?: boolean } = {}): Promise<void> {
    await this.rpc.state.removeTarget({ target, confirmed }, { signal });
  }
}
