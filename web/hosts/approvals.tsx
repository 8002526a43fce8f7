import type { VNode } from "preact";
import type { Step } from "../../src/wire/gen/hostler/v1/state_pb.js";
import { sentence } from "../format.js";
import { useApi, useSession } from "../session.js";
import { Button } from "../ui/controls.js";
import { ask, openDialog } from "../ui/dialog.js";
import { Card, TwoLines } from "../ui/page.js";
import { LIVE, useQuery } from "../ui/query.js";
import { Empty, Loaded, Status, When } from "../ui/states.js";
import { Table } from "../ui/table.js";
import { openJob, SubmitJob } from "./job.js";
import { StepView } from "./step.js";

const MOST_JOBS = 100;

export function Approvals({ host }: { host: string }): VNode {
  const [{ state, jobs }, { fleet, may }] = [useApi(host), useSession()];
  const held = useQuery((signal) => state.listHeld({}, signal), [host], LIVE);
  const accepted = useQuery((signal) => jobs.listJobs({}, signal), [host], LIVE);
  // Both name the very change that is shown, so neither lets a later one through.
  const sign = ({ action, kind, id, change }: Step): void =>
    openJob({ host, title: `Sign: ${action} ${kind} ${id}`, operation: "approve", target: change });
  const approve = ({ action, kind, id, change, reasons }: Step): void =>
    ask({
      ...{ title: `${sentence(action)} ${kind} ${id}?`, submit: "Approve", danger: true },
      children: <p>{sentence(reasons.join("; "))}. This may not be possible to undo.</p>,
      work: () => state.approve({ target: change, confirmed: true }),
    });

  return (
    <>
      <Card title="Awaiting a signature">
        <Loaded query={held}>
          {({ steps }) =>
            steps.length === 0 ? (
              <Empty icon="key" title="Nothing is waiting">
                <p>A change that could lose data is held here until it is approved.</p>
              </Empty>
            ) : (
              <ul>
                {steps.map((step) => (
                  <StepView key={step.change} step={step}>
                    <small>from {step.source}</small>
                    {may("admin") && (
                      <Button icon="key" onClick={() => sign(step)}>
                        Sign
                      </Button>
                    )}
                    {!fleet && (
                      <Button icon="check" onClick={() => approve(step)}>
                        Approve
                      </Button>
                    )}
                  </StepView>
                ))}
              </ul>
            )
          }
        </Loaded>
      </Card>
      <Card
        title="Signed jobs"
        actions={
          may("admin") && <Button onClick={() => openDialog(<SubmitJob host={host} />)}>Submit a signed job</Button>
        }
      >
        <Loaded query={accepted}>
          {({ jobs: all }) => (
            <Table
              label="Signed jobs"
              rows={all.toSorted((a, b) => Number(b.acceptedAtMs - a.acceptedAtMs)).slice(0, MOST_JOBS)}
              keyOf={({ nonce }) => nonce}
              empty={<p class="inset muted">None has been submitted.</p>}
              columns={[
                { title: "Job", cell: ({ operation, target }) => <TwoLines first={operation} second={target} /> },
                { title: "State", cell: (job) => <Status is={job.state} /> },
                { title: "Result", kind: "prose", cell: ({ result }) => sentence(result) },
                { title: "Accepted", kind: "extra", cell: ({ acceptedAtMs }) => <When at={acceptedAtMs} /> },
              ]}
            />
          )}
        </Loaded>
      </Card>
    </>
  );
}
