import type { VNode } from "preact";
import { useMemo, useState } from "preact/hooks";
import { HostlerError } from "../../src/wire/errors.js";
import type { FileInfo } from "../../src/wire/gen/hostler/v1/file_pb.js";
import { bytes, NONE, plural } from "../format.js";
import { useLeaveGuard } from "../router.js";
import { useApi } from "../session.js";
import { Meter } from "../ui/chart.js";
import { Button, Field, FilePicker } from "../ui/controls.js";
import { ask, openDialog } from "../ui/dialog.js";
import { Icon } from "../ui/icon.js";
import { Card } from "../ui/page.js";
import { refresh, useLifetime, useQuery } from "../ui/query.js";
import { saveAs } from "../ui/save.js";
import { Empty, Loaded, When } from "../ui/states.js";
import { Table } from "../ui/table.js";
import { complain, toast } from "../ui/toasts.js";
import { FileEditor } from "./editor.js";
import { nameOf, pathIn, type Transfer, Tree } from "./tree.js";

const ROWS = 500;

interface Moving {
  title: string;
  share: number;
  cancel(): void;
}

export function FileManager({ host, id }: { host: string; id: string }): VNode {
  const [{ files }, lifetime] = [useApi(host), useLifetime()];
  const tree = useMemo(() => new Tree(files, id), [files, id]);
  const [folder, setFolder] = useState("/");
  const [rows, setRows] = useState(ROWS);
  const [moving, setMoving] = useState<Moving | undefined>(undefined);
  // Not polled: that would keep a sandbox from its sleep.
  const query = useQuery((signal) => tree.list(folder, signal), [tree, folder]);
  useLeaveGuard(moving !== undefined);

  const move = async (title: string, size: number, work: (transfer: Transfer) => Promise<void>): Promise<void> => {
    if (moving) throw new HostlerError("conflict", "another transfer is under way; wait for it, or cancel it");
    const controller = new AbortController();
    const progress = (done: number): void =>
      setMoving({ title, share: (100 * done) / Math.max(1, size), cancel: () => controller.abort() });
    progress(0);
    await work({ signal: AbortSignal.any([lifetime, controller.signal]), progress }).finally(() =>
      setMoving(undefined),
    );
  };
  const download = (path: string, { size }: FileInfo): Promise<void> =>
    move(`Downloading ${nameOf(path)}`, Number(size), async (transfer) =>
      saveAs(nameOf(path), [await tree.read(path, transfer)]),
    );
  const send = async (picked: File[]): Promise<void> => {
    for (const file of picked) {
      await move(`Uploading ${file.name}`, file.size, (transfer) =>
        tree.write(pathIn(folder, file.name), file, transfer),
      );
      refresh();
    }
    toast(`Uploaded ${plural(picked.length, "file")}`);
  };
  const upload = async (picked: File[]): Promise<void> => {
    const present = new Set((await tree.list(folder, lifetime)).map(({ path }) => nameOf(path)));
    const taken = picked.map(({ name }) => name).filter((name) => present.has(name));
    if (taken.length === 0) return send(picked);
    ask({
      ...{ title: `Replace ${plural(taken.length, "file")}?`, submit: "Replace", danger: true },
      children: <p>This folder already has {taken.join(", ")}.</p>,
      work: async () => void send(picked).catch(complain),
    });
  };
  const open = async (path: string): Promise<void> => {
    const target = await tree.stat(path);
    if (target.type === "directory") setFolder(path);
    else if (target.type !== "file") complain(`"${nameOf(path)}" is a device, a pipe or a socket, and has no content`);
    else openDialog(<FileEditor tree={tree} path={path} download={() => download(path, target).catch(complain)} />);
  };
  const askName = (title: string, submit: string, work: (path: string) => Promise<void>, initial = ""): void =>
    ask({
      ...{ title, submit, work: ({ name = "" }) => work(pathIn(folder, name)) },
      children: <Field label="Name" name="name" initial={initial} required autofocus />,
    });
  const remove = (path: string, { type }: FileInfo): void =>
    ask({
      ...{ title: `Delete ${nameOf(path)}?`, submit: "Delete", danger: true, work: () => tree.remove(path) },
      children: <p>{type === "directory" && "All that is in it goes too. "}This cannot be undone.</p>,
    });
  const drop = (event: DragEvent): void => {
    event.preventDefault();
    const dropped = [...(event.dataTransfer?.items ?? [])];
    const picked = dropped.flatMap((item) => item.getAsFile() ?? []);
    if (dropped.some((item) => item.webkitGetAsEntry()?.isDirectory)) complain('to copy a folder, use "hostler cp"');
    else if (picked.length > 0) upload(picked).catch(complain);
  };

  const actions = (
    <>
      <Button icon="restart" label="Refresh" onClick={refresh} />
      <Button onClick={() => askName("New folder", "Create", (path) => tree.makeFolder(path))}>New folder</Button>
      <Button onClick={() => askName("New file", "Create", (path) => tree.makeFile(path))}>New file</Button>
      <FilePicker multiple onPick={upload}>
        Upload
      </FilePicker>
    </>
  );
  const rowActions = (entry: FileInfo): VNode => {
    const [{ path }, name] = [entry, nameOf(entry.path)];
    const rename = (): void => askName(`Rename ${name}`, "Rename", (to) => tree.rename(path, to), name);
    return (
      <>
        {entry.type === "file" && (
          <Button icon="download" label={`Download ${name}`} onClick={() => download(path, entry)} />
        )}
        <Button icon="pencil" label={`Rename ${name}`} onClick={rename} />
        <Button icon="trash" label={`Delete ${name}`} onClick={() => remove(path, entry)} />
      </>
    );
  };

  return (
    <section aria-label="Files" onDragOver={(event) => event.preventDefault()} onDrop={drop}>
      <Card title={<Crumbs folder={folder} go={setFolder} />} actions={actions}>
        {moving && (
          <div class="row inset" role="status">
            <span class="grow">{moving.title}</span>
            <Meter share={moving.share} />
            <Button onClick={moving.cancel}>Cancel</Button>
          </div>
        )}
        <Loaded query={query}>
          {(entries) => (
            <>
              <Table
                label="Files"
                rows={entries.slice(0, rows)}
                keyOf={({ path }) => path}
                empty={
                  <Empty icon="folder" title="This folder is empty">
                    <p>Drop files here to upload them.</p>
                  </Empty>
                }
                columns={[
                  {
                    title: "Name",
                    cell: (entry) => <Entry entry={entry} open={() => open(entry.path).catch(complain)} />,
                  },
                  { title: "Size", kind: "extra", cell: ({ type, size }) => (type === "file" ? bytes(size) : NONE) },
                  { title: "Owner", kind: "extra", cell: ({ owner }) => owner },
                  { title: "Mode", kind: "extra", cell: ({ mode }) => mode.toString(8).padStart(3, "0") },
                  { title: "Changed", kind: "extra", cell: ({ modifiedAtSec }) => <When at={modifiedAtSec * 1000n} /> },
                  { title: "Actions", kind: "actions", cell: rowActions },
                ]}
              />
              {entries.length > rows && (
                <footer>
                  <Button onClick={() => setRows(rows + ROWS)}>
                    Show more of {plural(entries.length, "entry", "entries")}
                  </Button>
                </footer>
              )}
            </>
          )}
        </Loaded>
      </Card>
    </section>
  );
}

function Entry({ entry: { path, type, linkTarget }, open }: { entry: FileInfo; open(): void }): VNode {
  return (
    <button type="button" class={`entry ${type === "directory" ? "folder" : ""}`} onClick={open}>
      <Icon name={type === "directory" ? "folder" : type === "symlink" ? "link" : "file"} />
      <span>{nameOf(path)}</span>
      {linkTarget && <small>→ {linkTarget}</small>}
    </button>
  );
}

function Crumbs({ folder, go }: { folder: string; go(folder: string): void }): VNode {
  const names = folder.split("/").filter(Boolean);
  return (
    <nav class="crumbs" aria-label="Folder">
      {["Root", ...names].map((name, depth) => {
        const path = `/${names.slice(0, depth).join("/")}`;
        return (
          <button key={path} type="button" onClick={() => go(path)}>
            {name}
          </button>
        );
      })}
    </nav>
  );
}
