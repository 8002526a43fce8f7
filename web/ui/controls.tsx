import type { ComponentChildren, VNode } from "preact";
import { useId, useLayoutEffect, useRef, useState } from "preact/hooks";
import { Icon, type IconName } from "./icon.js";
import { refresh } from "./query.js";
import { complain } from "./toasts.js";

interface ButtonProps {
  children?: ComponentChildren;
  icon?: IconName | undefined;
  /** For one that shows only its icon. */
  label?: string;
  tone?: "primary" | "danger" | undefined;
  type?: "submit";
  busy?: boolean;
  disabled?: boolean;
  /** If it returns a promise, the button is busy until that settles. A failure is shown, and the page is read again. */
  onClick?(): unknown;
}

export function Button({ children, icon, label, tone, type, busy, disabled, onClick }: ButtonProps): VNode {
  const [working, setWorking] = useState(false);
  const isBusy = busy || working;
  const click = (event: Event): void => {
    // Disabling it would take the focus away.
    const result = isBusy ? event.preventDefault() : onClick?.();
    if (!(result instanceof Promise)) return;
    setWorking(true);
    void result.catch(complain).finally(() => {
      setWorking(false);
      refresh();
    });
  };
  return (
    <button
      type={type ?? "button"}
      class={`button ${tone ?? ""} ${label ? "bare" : ""}`}
      title={label}
      aria-label={label}
      aria-busy={isBusy}
      disabled={disabled}
      onClick={click}
    >
      {isBusy ? <span class="spinner" /> : icon && <Icon name={icon} />}
      {children}
    </button>
  );
}

interface PickerProps {
  children: ComponentChildren;
  multiple?: boolean;
  onPick(files: [File, ...File[]]): Promise<unknown>;
}

export function FilePicker({ children, multiple, onPick }: PickerProps): VNode {
  const input = useRef<HTMLInputElement>(null);
  const picked = (element: HTMLInputElement): void => {
    const [first, ...others] = element.files ?? [];
    // Or else the same file could not be picked twice.
    element.value = "";
    if (first) onPick([first, ...others]).catch(complain);
  };
  return (
    <>
      <Button icon="upload" onClick={() => input.current?.click()}>
        {children}
      </Button>
      <input ref={input} type="file" hidden multiple={multiple} onChange={(event) => picked(event.currentTarget)} />
    </>
  );
}

interface FieldProps {
  label: string;
  name: string;
  hint?: string;
  initial?: string;
  /** With these it is a menu, of values and their titles. */
  choices?: [value: string, title: string][];
  suggestions?: string[] | undefined;
  type?: "password" | "number" | "file";
  placeholder?: string;
  pattern?: string;
  min?: number;
  max?: number;
  step?: "any";
  required?: boolean;
  autofocus?: boolean;
}

/** The form holds its value; see `fieldsOf`. */
export function Field({ label, hint, initial, choices, suggestions, autofocus, type, ...rest }: FieldProps): VNode {
  const [id, input] = [useId(), useRef<HTMLInputElement>(null)];
  useLayoutEffect(() => {
    input.current?.setAttribute("type", type ?? "text");
    if (autofocus) input.current?.focus();
  }, [type, autofocus]);
  return (
    <div class="field">
      <label for={id}>{label}</label>
      {choices ? (
        <select id={id} name={rest.name}>
          {choices.map(([value, title]) => (
            <option key={value} value={value}>
              {title}
            </option>
          ))}
        </select>
      ) : (
        <input
          {...{ ...rest, id, autofocus }}
          ref={input}
          defaultValue={initial}
          list={suggestions && `${id}-list`}
          autocomplete="off"
          autocapitalize="off"
          spellcheck={false}
        />
      )}
      {suggestions && (
        <datalist id={`${id}-list`}>
          {suggestions.map((value) => (
            <option key={value} value={value} />
          ))}
        </datalist>
      )}
      {hint && <small>{hint}</small>}
    </div>
  );
}

export function Check({ name, children }: { name: string; children: ComponentChildren }): VNode {
  return (
    <label class="check">
      <input type="checkbox" name={name} />
      <span>{children}</span>
    </label>
  );
}

export type Fields = Record<string, string | undefined>;

export function fieldsOf(form: HTMLFormElement): Fields {
  const fields: Fields = {};
  new FormData(form).forEach((value, name) => {
    if (typeof value === "string") fields[name] = value.trim();
  });
  return fields;
}

interface SegmentsProps<T> {
  label: string;
  options: readonly T[];
  value: T;
  onChange(value: NoInfer<T>): void;
}

export function Segments<T extends string>({ label, options, value, onChange }: SegmentsProps<T>): VNode {
  return (
    <fieldset class="segments" aria-label={label}>
      {options.map((option) => (
        <button key={option} type="button" aria-pressed={option === value} onClick={() => onChange(option)}>
          {option}
        </button>
      ))}
    </fieldset>
  );
}

/** The key `/` goes to it. */
export function Filter({ label, onChange }: { label: string; onChange(text: string): void }): VNode {
  const input = useRef<HTMLInputElement>(null);
  useLayoutEffect(() => {
    const jump = (event: KeyboardEvent): void => {
      if (event.key !== "/" || (event.target as Element).closest("input, textarea, select, dialog")) return;
      event.preventDefault();
      input.current?.focus();
    };
    addEventListener("keydown", jump);
    return () => removeEventListener("keydown", jump);
  }, []);
  return (
    <div class="filter">
      <Icon name="search" />
      <input
        ref={input}
        type="search"
        aria-label={label}
        placeholder={label}
        onInput={(event) => onChange(event.currentTarget.value)}
      />
      <kbd>/</kbd>
    </div>
  );
}

export function matches(filter: string, ...texts: string[]): boolean {
  const all = texts.join(" ").toLowerCase();
  return filter
    .toLowerCase()
    .split(/\s+/)
    .every((word) => all.includes(word));
}
