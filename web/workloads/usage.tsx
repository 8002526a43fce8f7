import type { VNode } from "preact";
import { useState } from "preact/hooks";
import type { Limits } from "../../src/wire/gen/hostler/v1/sandbox_pb.js";
import { MiB } from "../../src/wire/limits.js";
import { useApi } from "../session.js";
import { Charts } from "../ui/chart.js";
import { Segments } from "../ui/controls.js";
import { LIVE, useQuery } from "../ui/query.js";
import { Loaded } from "../ui/states.js";

const RANGES = ["5m", "1h", "6h", "24h"] as const;

/** The history that the agent keeps of a container or a VM. */
export function Usage({ host, id, limits }: { host: string; id: string; limits?: Limits | undefined }): VNode {
  const { sandboxes } = useApi(host);
  const [range, setRange] = useState<(typeof RANGES)[number]>("5m");
  const pace = range === "5m" ? LIVE : { everyMs: 30_000 };
  const query = useQuery((signal) => sandboxes.getMetrics({ sandbox: id, range }, signal), [id, range], pace);
  const measured = (count: bigint | undefined): number | undefined => (count === undefined ? count : Number(count));
  return (
    <>
      <div class="row">
        <h2 class="grow">Usage</h2>
        <Segments label="Range" options={RANGES} value={range} onChange={setRange} />
      </div>
      <Loaded query={query}>
        {({ samples }) => (
          <Charts
            limits={limits && { memory: limits.memoryMb * MiB, disk: limits.diskMb * MiB }}
            readings={samples.map(({ atMs, cpuPercent, memoryBytes, diskBytes }) => ({
              ...{ at: Number(atMs), cpu: cpuPercent },
              ...{ memory: measured(memoryBytes), disk: measured(diskBytes) },
            }))}
          />
        )}
      </Loaded>
    </>
  );
}
