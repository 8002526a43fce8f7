import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
import { lastCheckOf } from "../../../core/data/checks.js";
import { setStorageState } from "../../../core/data/retire.js";
import { approveHeld, listHeld, removeStorage } from "../../../core/desired/commands.js";
import type { Verdict } from "../../../core/desired/reconciler.js";
import type { TargetState, TargetStatus } from "../../../storage/targets/target.js";
import { HostlerError } from "../../../wire/errors.js";
import type * as pb from "../../../wire/gen/hostler/v1/state_pb.js";
import { optionalBigInt } from "../../../wire/numbers.js";
import type { Door } from "../door.js";

const STATES: readonly string[] = ["attached", "disconnected", "decommissioned"] satisfies TargetState[];

export function stateHandlers(door: Door): ServiceImpl<typeof pb.StateService> {
  const { core, data, reconciler, caller, agent } = door;
  const describeTarget = ({
    spec,
    state,
    detail,
    path,
    freeBytes,
    totalBytes,
  }: TargetStatus): MessageInitShape<typeof pb.TargetSchema> => {
    const { id, type, label, durableId, iops, role, migratedTo } = spec;
    return {
      ...{ id, type, label, durableId, iops, role, migratedTo, class: spec.class, state, path },
      detail: detail || lastCheckOf(data, id)?.problem,
      ...{ freeBytes: optionalBigInt(freeBytes), totalBytes: optionalBigInt(totalBytes) },
    };
  };

  return {
    apply: async ({ text, file, dryRun, confirmed, plan: previewed }) => {
      const readsFiles = core.authority.allows(caller, "read-configuration");
      const desired = agent.parseDesired(text, readsFiles ? file || "/desired state" : undefined);
      const source = file === agent.configFile ? "config" : undefined;
      const { stale, steps, plan, act } = reconciler.apply(caller, desired, {
        source,
        dryRun,
        confirmed,
        plan: previewed,
      });
      await act();
      return { stale, plan, steps: steps.map(describeStep) };
    },
    listHeld: () => ({ steps: listHeld(door).map((held) => describeStep({ ...held, held })) }),
    approve: ({ target, confirmed }) => approveHeld(door, target, confirmed).then(() => ({})),
    listTargets: () => ({ targets: data.targets.all().map(describeTarget) }),
    setTargetState: async ({ target, state, confirmed }) => {
      if (!STATES.includes(state))
        throw new HostlerError("invalid_request", `the state must be one of ${STATES.join(", ")}`);
      return describeTarget(await setStorageState(data, caller, target, { state: state as TargetState }, confirmed));
    },
    removeTarget: ({ target, confirmed }) => removeStorage(door, target, confirmed).then(() => ({})),
  };
}

function describeStep({
  kind,
  id,
  action,
  changes,
  concerns,
  held,
  failure,
}: Verdict): MessageInitShape<typeof pb.StepSchema> {
  const reasons = concerns.map(({ reason }) => reason);
  return {
    kind,
    id,
    action,
    changes,
    failure,
    reasons,
    held: held !== undefined,
    source: held?.source,
    change: held?.change,
  };
}
