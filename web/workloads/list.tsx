import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { firstPages, PAGE, type Pages } from "../api/api.js";
import { bytes, NONE, percent, plural } from "../format.js";
import { type Session, useSession } from "../session.js";
import { Button, Filter, matches, Segments } from "../ui/controls.js";
import { openDialog } from "../ui/dialog.js";
import { Icon } from "../ui/icon.js";
import { Card, Figures, Page, TwoLines } from "../ui/page.js";
import { LIVE, useQuery } from "../ui/query.js";
import { Empty, Loaded, Status, When } from "../ui/states.js";
import { Table } from "../ui/table.js";
import { Actions } from "./actions.js";
import { CreateSandbox } from "./create.js";
import { ofInstance, ofSandbox, pageOf, type Summary, titleOf } from "./workload.js";

const KINDS = { All: "", Sandboxes: "sandbox", Instances: "instance" };

async function load(
  { api, fleet }: Session,
  host: string,
  pages: number,
  signal: AbortSignal,
): Promise<Pages<Summary>> {
  if (fleet)
    return firstPages(pages, async (page) => {
      const { workloads, nextPageToken } = await api().fleet.listWorkloads({ ...page, host }, signal);
      return [workloads, nextPageToken];
    });
  const [{ sandboxes }, { instances }] = await Promise.all([
    api().sandboxes.list({}, signal),
    api().instances.listInstances({}, signal),
  ]);
  return { items: [...instances.map((each) => ofInstance(each, "")), ...sandboxes.map(ofSandbox)], hasMore: false };
}

export function NewSandbox({ host = "" }: { host?: string }): VNode | null {
  return useSession().may("member") ? (
    <Button tone="primary" icon="plus" onClick={() => openDialog(<CreateSandbox host={host} />)}>
      New sandbox
    </Button>
  ) : null;
}

export function WorkloadsPage(): VNode {
  return (
    <Page title="Workloads" summary="Sandboxes and long-lived servers, as they are now." actions={<NewSandbox />}>
      <Workloads host="" />
    </Page>
  );
}

function figuresOf({ items, hasMore }: Pages<Summary>): Record<string, string> {
  const live = items.filter(({ hostState }) => hostState === "online");
  const count = (...states: string[]): number => live.filter(({ status }) => states.includes(status)).length;
  const atLeast = (number: number): string => `${number}${hasMore ? "+" : ""}`;
  return {
    Running: atLeast(count("running", "starting")),
    "Asleep or paused": atLeast(count("asleep", "warm", "paused")),
    Stopped: atLeast(count("stopped", "stopping")),
    "Need attention": atLeast(count("crashed", "error", "missing_root") + items.length - live.length),
  };
}

/** Those of one host, or all. */
export function Workloads({ host }: { host: string }): VNode {
  const session = useSession();
  const { fleet } = session;
  const [[filter, setFilter], [pages, setPages]] = [useState(""), useState(1)];
  const [kind, setKind] = useState<keyof typeof KINDS>("All");
  const query = useQuery((signal) => load(session, host, pages, signal), [host], { ...LIVE, extent: pages });
  const isWanted = (each: Summary): boolean =>
    each.kind.includes(KINDS[kind]) &&
    matches(filter, each.id, each.name, each.status, each.image, each.driver, each.hostName);

  return (
    <Loaded query={query}>
      {(loaded) => {
        const wanted = loaded.items.filter(isWanted);
        const rows = wanted.slice(0, pages * PAGE);
        return loaded.items.length === 0 ? (
          <Card>
            <Empty icon="box" title="Nothing runs here yet">
              <p>A sandbox starts in a moment. Servers are declared in a host's desired state.</p>
            </Empty>
          </Card>
        ) : (
          <>
            {!host && <Figures figures={figuresOf(loaded)} />}
            <Card
              title={<Filter label="Filter workloads" onChange={setFilter} />}
              actions={
                <Segments label="Kind" options={["All", "Sandboxes", "Instances"]} value={kind} onChange={setKind} />
              }
            >
              <Table
                label="Workloads"
                rows={rows}
                keyOf={pageOf}
                empty={<Empty icon="search" title="No workload matches" />}
                columns={[
                  { title: "Name", cell: (each) => <Name workload={each} /> },
                  { title: "State", cell: (each) => <State workload={each} /> },
                  fleet && !host && { title: "Host", kind: "extra", cell: (each) => each.hostName || each.host },
                  { title: "Driver", kind: "extra", cell: ({ driver }) => driver || NONE },
                  !fleet && { title: "CPU", kind: "extra", cell: ({ cpuPercent }) => percent(cpuPercent) },
                  !fleet && { title: "Memory", kind: "extra", cell: ({ memoryBytes }) => bytes(memoryBytes) },
                  { title: "Created", kind: "extra", cell: ({ createdAtMs }) => <When at={createdAtMs} /> },
                  { title: "Actions", kind: "actions", cell: (each) => <Actions workload={each} compact /> },
                ]}
              />
              {(loaded.hasMore || wanted.length > rows.length) && (
                <footer>
                  <span class="hint grow">
                    {loaded.hasMore && `The filter covers the first ${plural(loaded.items.length, "workload")}.`}
                  </span>
                  <Button onClick={() => setPages(pages + 1)}>Show more</Button>
                </footer>
              )}
            </Card>
          </>
        );
      }}
    </Loaded>
  );
}

function Name({ workload }: { workload: Summary }): VNode {
  const { kind, id, image } = workload;
  return (
    <a class="name" href={pageOf(workload)}>
      <span class={`tile ${kind === "instance" ? "calm" : ""}`}>
        <Icon name={kind === "instance" ? "server" : "box"} />
      </span>
      <TwoLines
        first={titleOf(workload)}
        second={[kind, kind === "instance" && id !== titleOf(workload) && id, image].filter(Boolean).join(" · ")}
      />
    </a>
  );
}

function State({ workload: { status, hostState } }: { workload: Summary }): VNode {
  if (hostState === "online") return <Status is={status} />;
  return <TwoLines first={<Status is={`host ${hostState}`} tone="warn" />} second={`was ${status}`} />;
}
