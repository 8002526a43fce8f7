// How a part of a page looks while it has nothing to show, and how a state looks.
import type { ComponentChildren, VNode } from "preact";
import { useEffect, useErrorBoundary } from "preact/hooks";
import { explain, NONE, relative } from "../format.js";
import { Button } from "./controls.js";
import { Icon, type IconName } from "./icon.js";
import { type Query, refresh } from "./query.js";

export type Tone = "good" | "warn" | "bad" | "calm" | "plain";

const STATES: Record<Exclude<Tone, "plain">, string[]> = {
  good: ["running", "online", "attached", "good", "passed", "succeeded", "resolved", "done", "connected", "create"],
  warn: ["pending", "starting", "stopping", "draining", "held", "queued", "overdue", "joining", "disconnected"],
  bad: ["error", "crashed", "missing", "missing_root", "failed", "firing", "refused", "down", "remove"],
  calm: ["asleep", "warm", "paused", "update"],
};

export function Status({ is, tone }: { is: string; tone?: Tone | undefined }): VNode {
  const usual = Object.entries(STATES).find(([, states]) => states.includes(is))?.[0];
  return <span class={`status ${tone ?? usual ?? "plain"}`}>{is.replaceAll("_", " ")}</span>;
}

export function When({ at }: { at: number | bigint | string | undefined }): VNode {
  const date = new Date(typeof at === "bigint" ? Number(at) : (at ?? 0));
  if (!date.getTime()) return <span class="muted">{NONE}</span>;
  return (
    <time dateTime={date.toISOString()} title={date.toLocaleString()}>
      {relative(date.getTime())}
    </time>
  );
}

export function Loading(): VNode {
  return (
    <div class="loading" role="status" aria-label="Loading">
      <span />
      <span />
      <span />
    </div>
  );
}

export function Empty({
  icon,
  title,
  children,
}: {
  icon: IconName;
  title: string;
  children?: ComponentChildren;
}): VNode {
  return (
    <div class="empty">
      <span class="tile">
        <Icon name={icon} />
      </span>
      <h3>{title}</h3>
      {children}
    </div>
  );
}

interface NoticeProps {
  tone: Tone;
  children: ComponentChildren;
  action?: ComponentChildren;
}

export function Notice({ tone, children, action }: NoticeProps): VNode {
  return (
    <div class={`notice ${tone}`} role={tone === "bad" ? "alert" : "status"}>
      <Icon name={tone === "good" ? "check" : "warning"} />
      <p>{children}</p>
      {action}
    </div>
  );
}

export function Failure({ error, retry }: { error: unknown; retry?: () => void }): VNode {
  return (
    <Notice tone="bad" action={retry && <Button onClick={retry}>Try again</Button>}>
      {explain(error)}
    </Notice>
  );
}

/** What was last read stays on the page, beneath the reason why it may be out of date. */
export function Loaded<T>({ query, children }: { query: Query<T>; children(data: T): ComponentChildren }): VNode {
  const { data, error } = query;
  return (
    <>
      {error !== undefined && <Failure error={error} retry={refresh} />}
      {data === undefined ? error === undefined && <Loading /> : children(data)}
    </>
  );
}

/** A host may report anything at all. What cannot be shown must not take the rest of the page with it. */
export function Boundary({ resetBy, children }: { resetBy: string; children: ComponentChildren }): ComponentChildren {
  const [error, reset] = useErrorBoundary();
  useEffect(() => (error ? reset() : undefined), [resetBy]);
  return error ? <Failure error={`this cannot be shown (${explain(error)})`} retry={reset} /> : children;
}
