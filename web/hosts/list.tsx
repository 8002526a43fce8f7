import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { FULL_ACCESS_REMEDY, FULL_ACCESS_RISK } from "../../src/wire/full-access.js";
import type { Host } from "../../src/wire/gen/hostler/v1/fleet_pb.js";
import { firstPages } from "../api/api.js";
import { plural, sentence } from "../format.js";
import { linkTo } from "../router.js";
import { useApi } from "../session.js";
import { Meter, Space } from "../ui/chart.js";
import { Button, Filter, matches } from "../ui/controls.js";
import { Icon } from "../ui/icon.js";
import { Card, Page, TwoLines } from "../ui/page.js";
import { LIVE, useQuery } from "../ui/query.js";
import { Empty, Loaded, Status, When } from "../ui/states.js";
import { Table } from "../ui/table.js";

export function HostStatus({ host: { state, draining, problems, held, remoteAccess } }: { host: Host }): VNode {
  return (
    <span class="row tight">
      <Status is={state} />
      {draining && <Status is="draining" />}
      {problems.length > 0 && state !== "missing" && <Status is={plural(problems.length, "alert")} tone="bad" />}
      {held > 0 && <Status is={`${held} to sign`} tone="warn" />}
      {remoteAccess === "full" && <Status is="full access" tone="warn" />}
    </span>
  );
}

function Name({ host: { id, name, sandboxes, instances } }: { host: Host }): VNode {
  return (
    <a class="name" href={linkTo("hosts", id)}>
      <span class="tile">
        <Icon name="server" />
      </span>
      <TwoLines
        first={name || id}
        second={`${plural(sandboxes, "sandbox", "sandboxes")} · ${plural(instances, "instance")}`}
      />
    </a>
  );
}

export function HostList(): VNode {
  const { fleet } = useApi();
  const [[filter, setFilter], [pages, setPages]] = [useState(""), useState(1)];
  const query = useQuery(
    (signal) =>
      firstPages(pages, async (page) => {
        const { hosts, nextPageToken } = await fleet.listHosts(page, signal);
        return [hosts, nextPageToken];
      }),
    [],
    { ...LIVE, extent: pages },
  );
  const memory = (host: Host): VNode => (
    <Meter share={(100 * Number(host.memoryUsedBytes)) / Number(host.memoryBytes)} />
  );

  return (
    <Page title="Hosts" summary="The machines of your team, as they last reported.">
      <Loaded query={query}>
        {({ items, hasMore }) =>
          items.length === 0 ? (
            <Card>
              <Empty icon="server" title="Your team has no hosts of its own">
                <p>
                  To add one, run <code>hostler token create --join</code> on the hub, and then{" "}
                  <code>hostler join {location.origin} TOKEN</code> on the machine.
                </p>
              </Empty>
            </Card>
          ) : (
            <Card title={<Filter label="Filter hosts" onChange={setFilter} />}>
              <Table
                label="Hosts"
                rows={items.filter(({ id, name, state, team }) => matches(filter, id, name, state, team))}
                keyOf={({ id }) => id}
                empty={<Empty icon="search" title="No host matches" />}
                columns={[
                  { title: "Name", cell: (host) => <Name host={host} /> },
                  { title: "State", cell: (host) => <HostStatus host={host} /> },
                  { title: "CPU", kind: "extra", cell: ({ cpuPercent }) => <Meter share={cpuPercent} /> },
                  { title: "Memory", kind: "extra", cell: memory },
                  {
                    title: "Disk",
                    kind: "extra",
                    cell: (host) => <Space free={host.diskFreeBytes} total={host.diskBytes} />,
                  },
                  { title: "Last seen", kind: "extra", cell: ({ lastSeenAtMs }) => <When at={lastSeenAtMs} /> },
                ]}
              />
              {items.some(({ remoteAccess }) => remoteAccess === "full") && (
                <footer>
                  <span class="hint">
                    {sentence(`with full access, ${FULL_ACCESS_RISK}`)} {sentence(`to close it, ${FULL_ACCESS_REMEDY}`)}
                  </span>
                </footer>
              )}
              {hasMore && (
                <footer>
                  <span class="hint grow">The filter covers the first {plural(items.length, "host")}.</span>
                  <Button onClick={() => setPages(pages + 1)}>Show more</Button>
                </footer>
              )}
            </Card>
          )
        }
      </Loaded>
    </Page>
  );
}
