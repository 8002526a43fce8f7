import type { VNode } from "preact";
import { useMemo, useRef } from "preact/hooks";

interface Props {
  label: string;
  text: string;
  placeholder?: string;
  onChange(text: string): void;
  /** On Ctrl+S. */
  onSave(): void;
}

/** A plain text area, so that undo, search and the Tab key are the browser's own. */
export function TextEditor({ label, text, placeholder, onChange, onSave }: Props): VNode {
  const gutter = useRef<HTMLPreElement>(null);
  const count = text.split("\n").length;
  const numbers = useMemo(() => Array.from({ length: count }, (_, index) => index + 1).join("\n"), [count]);
  return (
    <div class="editor">
      <pre ref={gutter} aria-hidden="true">
        {numbers}
      </pre>
      <textarea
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
