import type { VNode } from "preact";
import { useLayoutEffect, useMemo, useRef } from "preact/hooks";

interface Props {
  label: string;
  text: string;
  placeholder?: string;
  autofocus?: boolean;
  onChange(text: string): void;
  /** On Ctrl+S. */
  onSave(): void;
}

/** A plain text area, so that undo, search and the Tab key are the browser's own. */
export function TextEditor({ label, text, placeholder, autofocus, onChange, onSave }: Props): VNode {
  const gutter = useRef<HTMLPreElement>(null);
  const area = useRef<HTMLTextAreaElement>(null);
  useLayoutEffect(() => {
    if (!autofocus) return;
    area.current?.setSelectionRange(0, 0);
    area.current?.focus();
  }, [autofocus]);
  const count = text.split("\n").length;
  const numbers = useMemo(() => Array.from({ length: count }, (_, index) => index + 1).join("\n"), [count]);
  return (
    <div class="editor">
      <pre ref={gutter} aria-hidden="true">
        {numbers}
      </pre>
      <textarea
        ref={area}
        aria-label={label}
        value={text}
        placeholder={placeholder}
        wrap="off"
        spellcheck={false}
        autocapitalize="off"
        onInput={(event) => onChange(event.currentTarget.value)}
        onScroll={(event) => gutter.current?.scrollTo(0, event.currentTarget.scrollTop)}
        onKeyDown={(event) => {
          if (event.key !== "s" || !(event.ctrlKey || event.metaKey)) return;
          event.preventDefault();
          onSave();
        }}
      />
    </div>
  );
}
