import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { HostlerError, hasCode } from "../../src/wire/errors.js";
import { limits } from "../../src/wire/limits.js";
import { useLeaveGuard } from "../router.js";
import { Button } from "../ui/controls.js";
import { ask, Dialog, useClose } from "../ui/dialog.js";
import { refresh, useLifetime } from "../ui/query.js";
import { Failure, Loading, Notice } from "../ui/states.js";
import { TextEditor } from "../ui/text-editor.js";
import { readText, type TextFile, writeText } from "./text.js";
import { nameOf, type Tree } from "./tree.js";

export function FileEditor({ tree, path, download }: { tree: Tree; path: string; download(): void }): VNode {
  const [close, signal] = [useClose(), useLifetime()];
  const [saved, setSaved] = useState<TextFile | undefined>(undefined);
  const [text, setText] = useState("");
  const [state, setState] = useState<{ busy?: boolean; done?: boolean; error?: unknown }>({});
  const isChanged = saved !== undefined && text !== saved.text;
  useLeaveGuard(isChanged);

  const load = async (): Promise<TextFile | undefined> =>
    readText(new Uint8Array(await (await tree.read(path, { signal }, limits.managedFileBytes)).arrayBuffer()));
  useEffect(() => {
    load()
      .then((file) => {
        if (!file) throw new HostlerError("unsupported", "this is not UTF-8 or UTF-16 text; download it");
        setSaved(file);
        setText(file.text);
      })
      .catch((error: unknown) => setState({ error }));
  }, []);

  const write = async (file: TextFile): Promise<void> => {
    await tree.write(path, new Blob([writeText(file) as BlobPart]), { signal });
    setSaved({ ...file, hasMixedEndings: false });
    setState({ done: true });
    refresh();
  };
  const save = async (): Promise<void> => {
    if (!saved || !isChanged || state.busy) return;
    setState({ busy: true });
    // A server may have written its own settings since they were opened.
    const present = await load().catch((error: unknown) =>
      hasCode(error, "not_found", "limit_exceeded") ? undefined : Promise.reject(error),
    );
    if (present?.text === saved.text) return write({ ...saved, text });
    setState({});
    ask({
      title: `${nameOf(path)} has changed`,
      children: <p>Something else has changed it since you opened it. Saving overwrites that.</p>,
      ...{ submit: "Overwrite", danger: true, work: () => write({ ...saved, text }) },
    });
  };
  const trySave = (): void => void save().catch((error: unknown) => setState({ error }));
  const leave = (): void =>
    isChanged
      ? ask({ title: "Discard your changes?", submit: "Discard", danger: true, work: async () => close() })
      : close();
  const downloadInstead = (): void => {
    close();
    download();
  };

  return (
    <Dialog title={path} size={saved ? "full" : undefined} onLeave={leave}>
      {state.error !== undefined && <Failure error={state.error} />}
      {saved?.hasMixedEndings && (
        <Notice tone="warn">Its lines end in different ways. Saving makes them all alike.</Notice>
      )}
      {saved ? (
        <TextEditor label="Content" autofocus text={text} onChange={setText} onSave={trySave} />
      ) : (
        state.error === undefined && <Loading />
      )}
      <footer>
        <span class="hint grow" role="status">
          {saved && `${saved.encoding.toUpperCase()} · ${saved.ending === "\n" ? "LF" : "CRLF"}`}
          {isChanged ? " · Not saved" : state.done && " · Saved"}
        </span>
        {saved ? (
          <Button tone="primary" busy={state.busy} onClick={trySave}>
            Save
          </Button>
        ) : (
          <Button icon="download" onClick={downloadInstead}>
            Download
          </Button>
        )}
      </footer>
    </Dialog>
  );
}
