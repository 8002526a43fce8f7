import type { ComponentChildren, VNode } from "preact";
import type { Step } from "../../src/wire/gen/hostler/v1/state_pb.js";
import { plural, sentence } from "../format.js";
import { Status } from "../ui/states.js";

/** One change of a plan. */
export function StepView({ step, children }: { step: Step; children?: ComponentChildren }): VNode {
  const { action, kind, id, changes, held, reasons, failure } = step;
  return (
    <li class="inset stack close">
      <div class="row">
        <Status is={action} />
        <span class="grow">
          <span class="muted">{kind}</span> <strong>{id}</strong>
        </span>
        {children}
      </div>
      {reasons.length > 0 && <p class="muted">{sentence(reasons.join("; "))}</p>}
      {failure && <p class="problem">{sentence(failure)}</p>}
      {changes.length > 0 && (
        <details open={held || action !== "create"}>
          <summary>{plural(changes.length, "setting")}</summary>
          <pre class="code">{changes.join("\n")}</pre>
        </details>
      )}
    </li>
  );
}
