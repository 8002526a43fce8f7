import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { Button, Check, Field, fieldsOf } from "./ui/controls.js";
import { Failure } from "./ui/states.js";

interface Props {
  error: unknown;
  enter(token: string, stay: boolean): Promise<void>;
}

export function Login({ error, enter }: Props): VNode {
  const [busy, setBusy] = useState(false);
  const submit = async (form: HTMLFormElement): Promise<void> => {
    const { token = "", stay } = fieldsOf(form);
    setBusy(true);
    await enter(token.replace(/^.*#token=/, ""), stay !== undefined);
    setBusy(false);
  };
  return (
    <main class="login">
      <form
        class="card stack"
        onSubmit={(event) => {
          event.preventDefault();
          void submit(event.currentTarget);
        }}
      >
        <img src="/console/icon.svg" alt="" width="44" height="44" />
        <h1>Sign in to Hostler</h1>
        {error !== undefined && <Failure error={error} />}
        <Field label="API token" name="token" type="password" pattern="\s*[!-~]+\s*" required autofocus />
        <Check name="stay">Stay signed in on this device</Check>
        <Button type="submit" tone="primary" busy={busy}>
          Sign in
        </Button>
        <p class="hint">
          On a hub, <code>hostler token create</code> prints a token. For one machine, open the link that{" "}
          <code>hostler ui</code> prints.
        </p>
      </form>
    </main>
  );
}
