import { type ComponentChildren, createContext, type VNode } from "preact";
import { useContext, useId, useLayoutEffect, useRef, useState } from "preact/hooks";
import { Button, type Fields, fieldsOf } from "./controls.js";
import { refresh, useLifetime } from "./query.js";
import { Failure } from "./states.js";
import { Store, useStore } from "./store.js";
import { complain } from "./toasts.js";

const dialogs = new Store<{ id: number; content: VNode }[]>([]);
const CloseContext = createContext<() => void>(() => {});
let opened = 0;

export function openDialog(content: VNode): void {
  dialogs.set([...dialogs.value, { id: ++opened, content }]);
}

export function closeDialogs(): void {
  dialogs.set([]);
}

export function useClose(): () => void {
  return useContext(CloseContext);
}

export function Dialogs(): VNode {
  return (
    <>
      {useStore(dialogs).map(({ id, content }) => (
        <CloseContext.Provider key={id} value={() => dialogs.set(dialogs.value.filter((each) => each.id !== id))}>
          {content}
        </CloseContext.Provider>
      ))}
    </>
  );
}

interface DialogProps {
  title: string;
  size?: "wide" | "full" | undefined;
  children?: ComponentChildren;
  /** In place of closing. */
  onLeave?(): void;
}

/** The browser's own, which keeps the focus inside and gives it back. */
export function Dialog({ title, size, children, onLeave }: DialogProps): VNode {
  const [element, heading, close] = [useRef<HTMLDialogElement>(null), useId(), useClose()];
  const leave = onLeave ?? close;
  useLayoutEffect(() => {
    const dialog = element.current;
    dialog?.showModal();
    return () => dialog?.close();
  }, []);
  const escaped = (event: KeyboardEvent): void => {
    if (event.key !== "Escape") return;
    event.preventDefault();
    leave();
  };
  return (
    <dialog ref={element} class={size} aria-labelledby={heading} onKeyDown={escaped} onClose={close}>
      <h2 id={heading}>{title}</h2>
      {children}
      <span class="dialog-close">
        <Button icon="close" label="Close" onClick={leave} />
      </span>
    </dialog>
  );
}

export interface Submission {
  form: HTMLFormElement;
  /** Aborts if the dialog is closed. */
  signal: AbortSignal;
  progress(step: string): void;
}

interface FormProps extends Omit<DialogProps, "onLeave"> {
  submit: string;
  danger?: boolean;
  /** The dialog closes when this is done, or shows why it failed. */
  work(fields: Fields, submission: Submission): Promise<unknown>;
}

export function FormDialog({ submit, danger, work, children, ...rest }: FormProps): VNode {
  const [close, signal] = [useClose(), useLifetime()];
  const [state, setState] = useState<{ busy?: boolean; step?: string; error?: unknown }>({});
  const send = async (form: HTMLFormElement): Promise<void> => {
    setState({ busy: true });
    try {
      await work(fieldsOf(form), { form, signal, progress: (step) => setState({ busy: true, step }) });
      close();
    } catch (error) {
      if (signal.aborted) complain(error);
      else setState({ error });
    }
    refresh();
  };
  return (
    <Dialog {...rest}>
      <form
        class="stack"
        onSubmit={(event) => {
          event.preventDefault();
          if (!state.busy) void send(event.currentTarget);
        }}
      >
        {children}
        {state.error !== undefined && <Failure error={state.error} />}
        <footer>
          <span class="hint grow" role="status">
            {state.step}
          </span>
          <Button onClick={close}>{state.busy ? "Close" : "Cancel"}</Button>
          <Button type="submit" tone={danger ? "danger" : "primary"} busy={state.busy}>
            {submit}
          </Button>
        </footer>
      </form>
    </Dialog>
  );
}

export function ask(props: FormProps): void {
  openDialog(<FormDialog {...props} />);
}
