import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { HostlerError, hasCode } from "../../src/wire/errors.js";
import type { ApplyResponse } from "../../src/wire/gen/hostler/v1/state_pb.js";
import { limits } from "../../src/wire/limits.js";
import { decodeText } from "../../src/wire/text.js";
import { plural, sentence } from "../format.js";
import { linkTo } from "../router.js";
import { useApi, useSession } from "../session.js";
import { forget, recall, remember } from "../storage.js";
import { Button, Check, FilePicker } from "../ui/controls.js";
import { ask } from "../ui/dialog.js";
import { Card } from "../ui/page.js";
import { useQuery } from "../ui/query.js";
import { bytesOf, saveAs } from "../ui/save.js";
import { Empty, Failure, Loaded, Notice, Status } from "../ui/states.js";
import { TextEditor } from "../ui/text-editor.js";
import { StepView } from "./step.js";

const EXAMPLE = `[[instance]]
id = "web"
image = "nginx"
state = "running"
backup = { every = "6h" }`;

/** What came of one text. */
interface Outcome {
  text: string;
  folder: string;
  /** Names what the preview showed, so that nothing else is applied. */
  plan?: string;
  applied?: boolean;
  answer?: ApplyResponse;
  error?: unknown;
}

export function DesiredState({ host }: { host: string }): VNode {
  const { api, fleet } = useSession();
  const query = useQuery(
    // An agent keeps what was declared, but not the text.
    async (signal) =>
      fleet ? api().fleet.getDesiredState({ host }, signal) : { text: "", plan: "", pending: false, problem: "" },
    [host],
    { everyMs: 5000 },
  );
  return (
    <Loaded query={query}>
      {({ text, plan, pending, problem }) => (
        <>
          {pending && <Notice tone="warn">The host has yet to take the stored state.</Notice>}
          {problem && <Notice tone="bad">{sentence(problem)}</Notice>}
          <Workbench host={host} stored={text.replace(/\r\n?/g, "\n")} storedPlan={plan} />
        </>
      )}
    </Loaded>
  );
}

function Workbench({ host, stored, storedPlan }: { host: string; stored: string; storedPlan: string }): VNode {
  const [{ state }, { fleet }] = [useApi(host), useSession()];
  const key = `state.${host}`;
  const [draft, setDraft] = useState(() => recall(key));
  const [folder, setFolder] = useState(() => recall("folder") ?? "");
  const [last, setLast] = useState<Outcome | undefined>(undefined);
  const text = draft ?? stored;
  const outcome = last?.text === text && last.folder === folder ? last : undefined;
  const isAway = fleet && hasCode(outcome?.error, "agent_unreachable");
  const isPlanned = isAway || (outcome?.answer !== undefined && !outcome.applied && !outcome.answer.stale);
  // Once the hub has it, later changes by others should show through.
  if (fleet && draft === stored) edit(undefined);

  function edit(changed: string | undefined): void {
    if (changed === undefined) forget(key);
    else remember(key, changed, fleet ? "tab" : "browser");
    setDraft(changed);
  }
  const send = async (dryRun: boolean, confirmed = false): Promise<ApplyResponse> => {
    if (folder && !folder.startsWith("/"))
      throw new HostlerError("invalid_request", "the folder for relative paths must start with /");
    const file = folder && `${folder.replace(/\/+$/, "")}/desired state`;
    return state.apply({ text, file, dryRun, confirmed, plan: dryRun ? "" : outcome?.plan });
  };
  const preview = (): Promise<void> =>
    send(true).then(
      (answer) => setLast({ text, folder, answer, plan: answer.plan }),
      (error: unknown) => setLast({ text, folder, error, plan: storedPlan }),
    );
  const apply = (confirmed: boolean): Promise<void> =>
    send(false, confirmed).then(
      (answer) => setLast({ text, folder, applied: true, answer }),
      (error: unknown) => {
        if (!hasCode(error, "conflict")) throw error;
        // The plan that was shown no longer holds, so it goes, and the Apply button with it.
        setLast({ text, folder, error });
      },
    );
  const begin = (): Promise<void> | undefined => {
    const held = outcome?.answer?.steps.filter((step) => step.held) ?? [];
    if (fleet || held.length === 0) return apply(false);
    ask({
      ...{ title: `${plural(held.length, "change")} could lose data`, submit: "Apply" },
      children: (
        <>
          <p>The rest is applied either way. Without your word, these wait under Approvals.</p>
          <pre class="code">{held.map(({ action, kind, id }) => `${action} ${kind} ${id}`).join("\n")}</pre>
          <Check name="confirmed">Make these changes too</Check>
        </>
      ),
      work: ({ confirmed }) => apply(confirmed !== undefined),
    });
  };
  const open = async ([file]: [File, ...File[]]): Promise<void> =>
    edit(decodeText(await bytesOf(file, limits.configurationBytes), file.name));

  const tools = (
    <>
      {fleet && draft !== undefined && <Button onClick={() => edit(undefined)}>Discard the draft</Button>}
      <Button icon="download" label="Download" onClick={() => saveAs("state.toml", [text])} />
      <FilePicker onPick={open}>Open a file</FilePicker>
    </>
  );
  const buttons = (
    <>
      <Button tone={isPlanned ? undefined : "primary"} onClick={preview}>
        Preview the plan
      </Button>
      <Button tone={isPlanned ? "primary" : undefined} disabled={!isPlanned} onClick={begin}>
        {isAway ? "Store without a plan" : "Apply"}
      </Button>
    </>
  );
  return (
    <div class="columns">
      <Card title={fleet && draft === undefined ? "Stored at the hub" : "Draft"} actions={tools}>
        <TextEditor label="Desired state" text={text} placeholder={EXAMPLE} onChange={edit} onSave={preview} />
        {!fleet && (
          <footer>
            <label class="row grow">
              <span class="muted">Relative paths start in</span>
              <input
                class="grow"
                placeholder="/"
                value={folder}
                spellcheck={false}
                onInput={({ currentTarget: { value } }) => {
                  remember("folder", value, "browser");
                  setFolder(value);
                }}
              />
            </label>
          </footer>
        )}
      </Card>
      <Card title={outcome?.applied ? "Result" : "Plan"} actions={buttons}>
        <Plan outcome={outcome} approvals={host ? linkTo("hosts", host, "approvals") : linkTo("approvals")} />
      </Card>
    </div>
  );
}

function Plan({ outcome, approvals }: { outcome: Outcome | undefined; approvals: string }): VNode {
  if (!outcome)
    return (
      <Empty icon="list" title="See what would change">
        <p>The text is the whole of this state: what was applied before and is not in it is to be removed.</p>
      </Empty>
    );
  const { answer, applied, error } = outcome;
  if (!answer) return <Failure error={error} />;
  if (answer.stale)
    return <Notice tone="warn">Ignored: its generation is older than one that has been applied.</Notice>;
  if (answer.queued) return <Notice tone="warn">Stored. The host is away, and will take it when it is back.</Notice>;
  if (answer.steps.length === 0) return <Empty icon="check" title="Nothing to change" />;
  return (
    <>
      <ul>
        {answer.steps.map((step) => (
          <StepView key={`${step.kind}/${step.id}/${step.action}`} step={step}>
            {step.held ? <Status is="held" /> : applied && <Status is={step.failure ? "failed" : "done"} />}
          </StepView>
        ))}
      </ul>
      {applied && answer.steps.some(({ held }) => held) && (
        <footer>
          <a href={approvals}>Go to the held changes</a>
        </footer>
      )}
    </>
  );
}
