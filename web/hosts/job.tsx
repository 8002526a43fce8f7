// The console writes a job and carries its signature. The key stays with the operator.
import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { HostlerError, hasCode } from "../../src/wire/errors.js";
import { draftJob, type JobOperation, parseJob } from "../../src/wire/job.js";
import { limits } from "../../src/wire/limits.js";
import { decodeText } from "../../src/wire/text.js";
import type { Api } from "../api/api.js";
import { sentence } from "../format.js";
import { randomHex } from "../random.js";
import { useApi } from "../session.js";
import { forget, recall, remember } from "../storage.js";
import { Button, Field, FilePicker } from "../ui/controls.js";
import { FormDialog, openDialog } from "../ui/dialog.js";
import { useQuery } from "../ui/query.js";
import { bytesOf, saveAs } from "../ui/save.js";
import { Loaded, When } from "../ui/states.js";
import { toast } from "../ui/toasts.js";

interface Order {
  host: string;
  title: string;
  operation: JobOperation;
  target: string;
  given?: Record<string, string>;
}

export function openJob(order: Order): void {
  openDialog(<SignJob {...order} />);
}

function keyOf({ host, operation, target, given }: Order): string {
  return `job.${JSON.stringify([host, operation, target, given])}`;
}

/** A signature is of exact bytes, so the same job is offered until it is submitted or expires. */
async function draft({ jobs }: Api, order: Order, signal: AbortSignal): Promise<string> {
  const { operation, target, given } = order;
  const kept = recall(keyOf(order));
  const earlier = kept && parseJob(new TextEncoder().encode(kept));
  const isValid = earlier && Date.parse(earlier.expires) > Date.now();
  const bound = await jobs.draftJob({ operation, target }, signal).catch((error: unknown) =>
    // A hub queues the job for a host that has gone away meanwhile.
    isValid && hasCode(error, "agent_unreachable") ? earlier : Promise.reject(error),
  );
  if (isValid && earlier.incarnation === bound.incarnation) return kept;
  const text = draftJob({ operation, target, given, nonce: randomHex(16) }, bound);
  remember(keyOf(order), text, "browser");
  return text;
}

async function submit({ jobs }: Api, job: Uint8Array, signature: string, accepted = (): void => {}): Promise<void> {
  const { state, result } = await jobs.submitJob({ job, signature });
  accepted();
  if (state === "queued") toast("The host is away, and will run the job when it is back");
  else if (state === "failed" || state === "refused") toast(`The job failed: ${result}`, "bad");
  else toast(sentence(result || state));
}

async function textOf(file: File): Promise<string> {
  return decodeText(await bytesOf(file, limits.jobBytes), file.name);
}

function SignJob(order: Order): VNode {
  const api = useApi(order.host);
  const query = useQuery((signal) => draft(api, order, signal), []);
  const [signature, setSignature] = useState("");
  const name = `${order.operation}-${order.target.slice(0, 24).replace(/[^\w-]/g, "_")}.json`;
  const work = async (): Promise<void> => {
    if (!query.data) throw new HostlerError("invalid_request", "there is no job to submit yet");
    await submit(api, new TextEncoder().encode(query.data), `${signature.trim()}\n`, () => forget(keyOf(order)));
  };
  return (
    <FormDialog title={order.title} size="wide" submit="Submit" work={work}>
      <Loaded query={query}>
        {(text) => (
          <ol class="steps">
            <li>
              <div class="row">
                <span class="grow">
                  Read the job, and download it. It expires <When at={JSON.parse(text).expires} />.
                </span>
                <Button icon="download" onClick={() => saveAs(name, [text])}>
                  Download the job
                </Button>
              </div>
              <pre class="code">{text}</pre>
            </li>
            <li>
              Sign it where the operator's key is.
              <pre class="code">hostler job sign {name}</pre>
            </li>
            <li>
              <div class="row">
                <span class="grow">
                  Paste or open its <code>.minisig</code> file.
                </span>
                <FilePicker onPick={([file]) => textOf(file).then(setSignature)}>Open the signature</FilePicker>
              </div>
              <textarea
                aria-label="Signature"
                placeholder="untrusted comment: …"
                rows={4}
                wrap="off"
                required
                spellcheck={false}
                value={signature}
                onInput={(event) => setSignature(event.currentTarget.value)}
              />
            </li>
          </ol>
        )}
      </Loaded>
    </FormDialog>
  );
}

/** For a job that was made elsewhere. */
export function SubmitJob({ host }: { host: string }): VNode {
  const api = useApi(host);
  const work = async (form: HTMLFormElement): Promise<void> => {
    const files = new FormData(form);
    await submit(
      api,
      await bytesOf(files.get("job") as File, limits.jobBytes),
      await textOf(files.get("signature") as File),
    );
  };
  return (
    <FormDialog title="Submit a signed job" submit="Submit" work={(_, { form }) => work(form)}>
      <Field label="Job" name="job" type="file" hint="What “hostler job new” printed." required />
      <Field label="Signature" name="signature" type="file" hint="Its .minisig file." required />
    </FormDialog>
  );
}
