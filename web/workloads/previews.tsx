import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { HostlerError } from "../../src/wire/errors.js";
import { useApi } from "../session.js";
import { Button, Field } from "../ui/controls.js";
import { ask } from "../ui/dialog.js";
import { Card } from "../ui/page.js";

/** A host chooses the URL, and a sandbox what is at it, so it must be the web's and of another origin. */
function safeUrl(text: string): string {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url && /^https?:$/.test(url.protocol) && url.origin !== location.origin) return url.href;
  throw new HostlerError("forbidden", "the host gave a URL that is not safe to open; check its [network] preview_url");
}

export function Previews({ id: sandbox }: { id: string }): VNode {
  const { sandboxes } = useApi();
  const [previews, setPreviews] = useState<{ port: number; url: string }[]>([]);
  const without = (port: number): typeof previews => previews.filter((each) => each.port !== port);
  const add = (): void =>
    ask({
      ...{ title: "Preview a port", submit: "Get the link" },
      children: (
        <Field label="Port" name="port" type="number" min={1} max={65535} placeholder="8080" required autofocus />
      ),
      work: async (fields) => {
        const port = Number(fields.port);
        const { url } = await sandboxes.createPreview({ sandbox, port });
        setPreviews([...without(port), { port, url: safeUrl(url) }]);
      },
    });
  const revoke = async (port: number): Promise<void> => {
    await sandboxes.revokePreview({ sandbox, port });
    setPreviews(without(port));
  };
  return (
    <Card
      title="Previews"
      actions={
        <Button icon="link" onClick={add}>
          Preview a port
        </Button>
      }
    >
      {previews.length === 0 && <p class="inset muted">A preview is a secret link to a web server in this sandbox.</p>}
      {previews.map(({ port, url }) => (
        <div key={port} class="row inset">
          <strong>{port}</strong>
          <a class="grow clipped" href={url} target="_blank" rel="noopener noreferrer">
            {url}
          </a>
          <Button onClick={() => revoke(port)}>Revoke</Button>
        </div>
      ))}
    </Card>
  );
}
