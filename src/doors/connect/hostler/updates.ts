import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
import type { Outcome, Trial } from "../../../update/slots.js";
import { VERSION } from "../../../wire/build-info.js";
import type { AgentUpdateSchema, UpdateService } from "../../../wire/gen/hostler/v1/update_pb.js";
import type { Door } from "../door.js";

type Described = MessageInitShape<typeof AgentUpdateSchema>;

export function updateHandlers({ updater, caller }: Door): ServiceImpl<typeof UpdateService> {
  return {
    beginUpdate: async ({ url }, { signal }) => underWay(await updater.begin(caller, { url, signal })),
    getUpdateStatus: () => {
      const { slot, trial, last, failed } = updater.status();
      return {
        version: VERSION,
        slot,
        underWay: trial && underWay(trial),
        last: last && ended(last),
        rolledBack: failed,
      };
    },
  };
}

function underWay({ id, version, from, phase }: Trial): Described {
  return { id, version, from, state: phase };
}

function ended({ committed, at, ...plain }: Outcome): Described {
  return { ...plain, state: committed ? "committed" : "rolled_back", endedAtMs: BigInt(at) };
}
