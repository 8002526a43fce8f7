import type { VNode } from "preact";
import type { Host } from "../../src/wire/gen/hostler/v1/fleet_pb.js";
import type { HostReport } from "../../src/wire/report.js";
import { NONE, span } from "../format.js";
import { useApi } from "../session.js";
import { Charts, extended, type Reading, Space } from "../ui/chart.js";
import { Card, Facts, TwoLines } from "../ui/page.js";
import { type Query, useQuery } from "../ui/query.js";
import { Empty, Loaded, Notice, Status, When } from "../ui/states.js";
import { Table } from "../ui/table.js";

const PACE = { everyMs: 3000 };

/** Nobody keeps a history of a host, so the console gathers one of the host that it last showed. */
let gathered = { host: "", readings: [] as Reading[] };

function useLiveReport(host: string, isOnline: boolean): Query<HostReport | undefined> {
  const api = useApi(host);
  const read = async (signal: AbortSignal): Promise<HostReport | undefined> =>
    isOnline ? JSON.parse((await api.report.getReport({}, signal)).json) : undefined;
  return useQuery(read, [host, isOnline], PACE);
}

export function LocalReport(): VNode {
  return <Loaded query={useLiveReport("", true)}>{(report) => report && <Report host="" report={report} />}</Loaded>;
}

/** The hub's copy stands in until the host itself answers. */
export function FleetReport({ host: { id, state, problems, reportJson } }: { host: Host }): VNode {
  const report: HostReport | undefined =
    useLiveReport(id, state === "online").data ?? (reportJson ? JSON.parse(reportJson) : undefined);
  return (
    <>
      {problems
        .filter((problem) => !problem.startsWith("host.missing"))
        .map((problem) => (
          <Notice key={problem} tone="bad">
            An alert stands: {problem}
          </Notice>
        ))}
      {report ? (
        <Report host={id} report={report} />
      ) : (
        <Card>
          <Empty icon="server" title="This host has not reported yet" />
        </Card>
      )}
    </>
  );
}

function Report({ host, report }: { host: string; report: HostReport }): VNode {
  const { cpu, memory, disks = [], storage = [], smart = [], sensors = [], versions = {}, tunnel } = report;
  const disk = disks.find(({ mount }) => mount === "/") ?? disks[0];
  const reading = {
    at: Date.parse(report.time),
    cpu: cpu.percent,
    memory: memory.usedBytes,
    disk: disk && disk.totalBytes - disk.freeBytes,
  };
  const earlier = gathered.host === host ? gathered.readings : [];
  gathered = { host, readings: reading.at < (earlier.at(-1)?.at ?? 0) ? earlier : extended(earlier, reading) };

  return (
    <>
      <Charts readings={gathered.readings} limits={{ memory: memory.totalBytes, disk: disk?.totalBytes }} />
      <Card title="Machine">
        <Facts
          facts={{
            Name: report.host.name,
            Cores: cpu.cores,
            Load: cpu.load.map((each) => each.toFixed(2)).join(" · "),
            "Up for": span(report.host.uptimeSeconds),
            Agent: `${versions.agent}, up for ${span(report.host.agentUptimeSeconds)}`,
            Kernel: versions.kernel,
            Tunnel: tunnel && <Status is={tunnel.state} />,
            Sensors: sensors
              .map(({ label, chip, value, unit }) => `${label ?? chip}: ${value} ${unit === "rpm" ? unit : "°C"}`)
              .join("\n"),
            Reported: <When at={report.time} />,
          }}
        />
      </Card>
      <div class="columns">
        <Card title="Storage targets">
          <Table
            label="Storage targets"
            rows={storage}
            keyOf={({ id }) => id}
            empty={<p class="inset muted">None is declared, so there is nowhere to back up to.</p>}
            columns={[
              { title: "Target", cell: ({ id, type, role }) => <TwoLines first={id} second={`${type} · ${role}`} /> },
              { title: "State", cell: ({ state }) => <Status is={state} /> },
              {
                title: "Space",
                kind: "extra",
                cell: (each) => <Space free={each.freeBytes} total={each.totalBytes} />,
              },
            ]}
          />
        </Card>
        <Card title="Filesystems">
          <Table
            label="Filesystems"
            rows={disks}
            keyOf={({ mount }) => mount}
            columns={[
              { title: "Mounted at", kind: "prose", cell: ({ mount }) => mount },
              { title: "Space", cell: (each) => <Space free={each.freeBytes} total={each.totalBytes} /> },
            ]}
          />
        </Card>
      </div>
      {smart.length > 0 && (
        <Card title="Drives">
          <Table
            label="Drives"
            rows={smart}
            keyOf={({ device }) => device}
            columns={[
              { title: "Drive", cell: ({ device, model }) => <TwoLines first={device} second={model} /> },
              {
                title: "Health",
                cell: ({ passed }) => (passed === undefined ? NONE : <Status is={passed ? "passed" : "failed"} />),
              },
              {
                title: "Temperature",
                kind: "extra",
                cell: ({ celsius }) => (celsius === undefined ? NONE : `${celsius} °C`),
              },
              {
                title: "Wear",
                kind: "extra",
                cell: ({ wearPercent }) => (wearPercent === undefined ? NONE : `${wearPercent}%`),
              },
            ]}
          />
        </Card>
      )}
    </>
  );
}
