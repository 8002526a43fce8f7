import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { plural } from "../format.js";
import { useApi } from "../session.js";
import { Button, Filter, matches } from "../ui/controls.js";
import { Card, TwoLines } from "../ui/page.js";
import { useQuery } from "../ui/query.js";
import { Empty, Loaded, Notice, Status, When } from "../ui/states.js";
import { Table } from "../ui/table.js";

const ROWS = 200;
/** Each reading verifies the whole chain. */
const PACE = { everyMs: 30_000 };

export function Audit({ host }: { host: string }): VNode {
  const { jobs } = useApi(host);
  const [[filter, setFilter], [count, setCount]] = [useState(""), useState(ROWS)];
  const query = useQuery((signal) => jobs.readAudit({ count }, signal), [host], { ...PACE, extent: count });
  return (
    <Loaded query={query}>
      {({ entries, verified, problem }) => (
        <>
          {problem ? (
            <Notice tone="bad">The audit log is broken: {problem}</Notice>
          ) : (
            verified > 0 && (
              <Notice tone="good">The chain is intact: {plural(verified, "entry", "entries")} verified.</Notice>
            )
          )}
          <Card title={entries.length > 0 && <Filter label="Filter entries" onChange={setFilter} />}>
            <Table
              label="Audit log"
              rows={entries
                .filter((each) => matches(filter, each.actor, each.action, each.target, each.outcome, each.detail))
                .reverse()}
              keyOf={({ sequence, hash }) => `${sequence}/${hash}`}
              empty={
                <Empty
                  icon="shield"
                  title={entries.length > 0 ? "No entry matches" : "Nothing has been recorded yet"}
                />
              }
              columns={[
                {
                  title: "#",
                  kind: "extra",
                  cell: ({ sequence, hash }) => (
                    <span class="muted" title={hash}>
                      {sequence}
                    </span>
                  ),
                },
                { title: "When", cell: ({ time }) => <When at={time} /> },
                { title: "Action", cell: ({ action, target }) => <TwoLines first={action} second={target} /> },
                { title: "By", kind: "extra", cell: ({ actor }) => actor },
                { title: "Outcome", cell: ({ outcome }) => <Status is={outcome} /> },
                { title: "Detail", kind: "extra prose", cell: ({ detail }) => detail },
              ]}
            />
            {entries.length >= count && (
              <footer>
                <Button onClick={() => setCount(count + ROWS)}>Show older entries</Button>
              </footer>
            )}
          </Card>
        </>
      )}
    </Loaded>
  );
}
