import type { VNode } from "preact";
import { hasCode } from "../../src/wire/errors.js";
import { explain } from "../format.js";
import { Icon } from "./icon.js";
import { Store, useStore } from "./store.js";

const SHOWN_MS = 4000;
const MOST = 4;

interface Toast {
  id: number;
  text: string;
  tone: "good" | "bad";
}

const toasts = new Store<Toast[]>([]);
let made = 0;

function dismiss(id: number): void {
  toasts.set(toasts.value.filter((each) => each.id !== id));
}

/** Bad news stays until it is dismissed. */
export function toast(text: string, tone: Toast["tone"] = "good"): void {
  const id = ++made;
  toasts.set([...toasts.value.filter((each) => each.text !== text), { id, text, tone }].slice(-MOST));
  if (tone === "good") setTimeout(() => dismiss(id), SHOWN_MS);
}

export function complain(error: unknown): void {
  if (!hasCode(error, "cancelled", "unauthenticated")) toast(explain(error), "bad");
}

export function Toasts(): VNode {
  return (
    <div class="toasts" aria-live="polite">
      {useStore(toasts).map(({ id, text, tone }) => (
        <div key={id} class={`toast ${tone}`}>
          <Icon name={tone === "good" ? "check" : "warning"} />
          <p>{text}</p>
          <button type="button" class="button bare" aria-label="Dismiss" onClick={() => dismiss(id)}>
            <Icon name="close" />
          </button>
        </div>
      ))}
    </div>
  );
}
