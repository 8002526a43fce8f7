import type { VNode } from "preact";
import { sentence } from "../format.js";
import { linkTo } from "../router.js";
import { useApi } from "../session.js";
import { Card, Page, TwoLines } from "../ui/page.js";
import { LIVE, useQuery } from "../ui/query.js";
import { Empty, Loaded, Status, When } from "../ui/states.js";
import { Table } from "../ui/table.js";

const COUNT = 200;

export function Alerts(): VNode {
  const { fleet } = useApi();
  const query = useQuery((signal) => fleet.listAlerts({ count: COUNT }, signal), [], LIVE);
  return (
    <Page title="Alerts" summary="What went wrong and what recovered, the newest first.">
      <Loaded query={query}>
        {({ alerts }) => (
          <Card>
            <Table
              label="Alerts"
              rows={alerts}
              keyOf={({ id }) => id}
              empty={
                <Empty icon="bell" title="No alerts">
                  <p>Missing hosts, failed or overdue backups, lost storage and crash loops show here.</p>
                </Empty>
              }
              columns={[
                { title: "State", cell: ({ state }) => <Status is={state} /> },
                {
                  title: "Alert",
                  kind: "prose",
                  cell: ({ text, type }) => <TwoLines first={sentence(text)} second={type} />,
                },
                {
                  title: "Host",
                  kind: "extra",
                  cell: ({ host, hostName }) => <a href={linkTo("hosts", host)}>{hostName || host}</a>,
                },
                { title: "When", cell: ({ atMs }) => <When at={atMs} /> },
              ]}
            />
          </Card>
        )}
      </Loaded>
    </Page>
  );
}
