import type { VNode } from "preact";
import { useState } from "preact/hooks";
import type { Backup, BackupStatus } from "../../src/wire/gen/hostler/v1/backup_pb.js";
import { plural, sentence } from "../format.js";
import { useApi, useSession } from "../session.js";
import { Button, Field } from "../ui/controls.js";
import { ask } from "../ui/dialog.js";
import { Card, TwoLines } from "../ui/page.js";
import { useLifetime, useQuery } from "../ui/query.js";
import { Empty, Loaded, Notice, Status, type Tone, When } from "../ui/states.js";
import { Table } from "../ui/table.js";
import { toast } from "../ui/toasts.js";
import { pageOf } from "../workloads/workload.js";
import { openJob } from "./job.js";

const ROWS = 100;
/** A listing reads every target, and some are far away. */
const LISTING = { patienceMs: 180_000 };

/** Of one instance, or of all on a host. */
export function Backups({ host, instance = "" }: { host: string; instance?: string }): VNode {
  const [{ backups }, { may, fleet }, signal] = [useApi(host), useSession(), useLifetime()];
  const series = useQuery((signal) => backups.getBackupStatus({ instance }, signal), [host, instance], {
    everyMs: 5000,
  });
  const listing = useQuery((signal) => backups.listBackups({ instance }, signal), [host, instance], LISTING);
  const [[step, setStep], [rows, setRows]] = [useState(""), useState(ROWS)];
  const [outcome, setOutcome] = useState<[Tone, string][]>([]);

  /** Shows the steps, and gives the result. The host carries on if the page is left. */
  const watch = async <T extends { step: string }>(
    first: string,
    answers: AsyncIterable<T>,
  ): Promise<T | undefined> => {
    let last: T | undefined;
    setOutcome([]);
    setStep(first);
    try {
      for await (last of answers) if (last.step) setStep(last.step);
    } finally {
      setStep("");
    }
    return last;
  };
  const backUp = async (of: string, storage: string): Promise<void> => {
    const result = await watch(`backing up ${of}`, backups.backUp({ instance: of, storage }, signal));
    const { backups: made = [], failures = [], warnings = [] } = result ?? {};
    setOutcome([
      ...made.map(({ id, storage: on }): [Tone, string] => ["good", `backed up ${of} as ${id} on ${on}`]),
      ...failures.map((text): [Tone, string] => ["bad", text]),
      ...warnings.map((text): [Tone, string] => ["warn", text]),
    ]);
  };
  const test = async ({ id, instance: of }: Backup): Promise<void> => {
    const { result } = (await watch(`testing ${id}`, backups.restoreTest({ instance: of, from: id }, signal))) ?? {};
    if (!result) return;
    const verdict = `the restore test of ${id} ${result.passed ? "passed" : "failed"}`;
    setOutcome([[result.passed ? "good" : "bad", result.detail ? `${verdict}: ${result.detail}` : verdict]]);
  };
  const restore = ({ id: from, instance: of }: Backup): void => {
    if (fleet)
      openJob({ host, title: `Restore ${of} from ${from}`, operation: "restore", target: of, given: { from } });
    else
      ask({
        ...{ title: `Restore ${of} from ${from}?`, submit: "Restore", danger: true },
        children: (
          <>
            <p>The instance that is restored into is stopped, and its data is overwritten. This cannot be undone.</p>
            <Field
              label="Restore into"
              name="to"
              initial={of}
              hint="A new id makes a copy, and overwrites nothing."
              required
            />
          </>
        ),
        work: async ({ to }, { progress }) => {
          // The consent is to overwriting this instance, and no other whose id is typed.
          const order = { instance: of, from, to: to === of ? "" : to, confirmed: to === of };
          for await (const each of backups.restore(order)) progress(each.step);
          toast(`Restored ${to} from ${from}`);
        },
      });
  };

  const named = !instance && {
    title: "Instance",
    cell: ({ instance: id }: { instance: string }) => (
      <a href={`${pageOf({ kind: "instance", id, host })}/backups`}>{id}</a>
    ),
  };
  const backUpButton = (each: BackupStatus): VNode => (
    <Button disabled={step !== ""} onClick={() => backUp(each.instance, each.storage)}>
      Back up
    </Button>
  );
  const backupButtons = (each: Backup): VNode => (
    <>
      <Button disabled={step !== ""} onClick={() => test(each)}>
        Test
      </Button>
      {may("admin") && <Button onClick={() => restore(each)}>Restore</Button>}
    </>
  );

  return (
    <>
      {step && (
        <div class="notice plain" role="status">
          <span class="spinner" />
          <p>{sentence(step)}</p>
        </div>
      )}
      {outcome.map(([tone, text]) => (
        <Notice key={text} tone={tone}>
          {sentence(text)}
        </Notice>
      ))}
      <Card title="Schedules">
        <Loaded query={series}>
          {(status) => (
            <Table
              label="Schedules"
              rows={status.series}
              keyOf={(each) => [each.instance, each.storage, each.volume].join("/")}
              empty={
                <Empty icon="archive" title="Nothing is being backed up">
                  <p>
                    Give an instance <code>{'backup = { every = "6h" }'}</code> in the desired state.
                  </p>
                </Empty>
              }
              columns={[
                named,
                { title: "Target", cell: ({ storage, volume }) => <TwoLines first={storage} second={volume} /> },
                { title: "Last backup", kind: "prose", cell: (each) => <LastBackup status={each} /> },
                { title: "Restore test", cell: (each) => <LastTest status={each} /> },
                { title: "Next", kind: "extra", cell: ({ dueAtMs }) => <When at={dueAtMs} /> },
                may("member") && { title: "Actions", kind: "actions", cell: backUpButton },
              ]}
            />
          )}
        </Loaded>
      </Card>
      <Card title="Backups">
        <Loaded query={listing}>
          {({ backups: all, problems }) => (
            <>
              {problems.map((text) => (
                <Notice key={text} tone="warn">
                  {sentence(text)}
                </Notice>
              ))}
              <Table
                label="Backups"
                rows={all.slice(0, rows)}
                keyOf={({ id, storage }) => `${storage}/${id}`}
                empty={<p class="inset muted">There are none yet.</p>}
                columns={[
                  {
                    title: "Backup",
                    cell: (each) => (
                      <TwoLines first={<code>{each.name || each.id}</code>} second={<When at={each.createdAtMs} />} />
                    ),
                  },
                  named,
                  {
                    title: "Target",
                    kind: "extra",
                    cell: ({ storage, tier, volume }) => <TwoLines first={storage} second={volume || tier} />,
                  },
                  { title: "Cause", kind: "extra", cell: ({ cause }) => cause },
                  {
                    title: "Restore test",
                    cell: ({ verdict }) => <Status is={verdict === "good" ? "passed" : verdict} />,
                  },
                  may("member") && { title: "Actions", kind: "actions", cell: backupButtons },
                ]}
              />
              {all.length > rows && (
                <footer>
                  <Button onClick={() => setRows(rows + ROWS)}>Show more of {plural(all.length, "backup")}</Button>
                </footer>
              )}
            </>
          )}
        </Loaded>
      </Card>
    </>
  );
}

function LastBackup({ status: { lastAtMs, problem } }: { status: BackupStatus }): VNode {
  return (
    <TwoLines first={<When at={lastAtMs} />} second={problem && <span class="problem">{sentence(problem)}</span>} />
  );
}

function LastTest({ status: { lastTest } }: { status: BackupStatus }): VNode {
  if (!lastTest) return <Status is="untested" />;
  return (
    <span class="row tight" title={lastTest.detail}>
      <Status is={lastTest.passed ? "passed" : "failed"} />
      <small>
        <When at={lastTest.atMs} />, in {(lastTest.durationMs / 1000).toFixed(1)} s
      </small>
    </span>
  );
}
