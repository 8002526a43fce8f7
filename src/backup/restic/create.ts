// A repository is made here, and then copied to its target with the config last. Without that file it does not exist,
// so a kill at any point leaves either a whole one or nothing.
import { createHash } from "node:crypto";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { abortError } from "../../wire/deadline.js";
import { HostlerError } from "../../wire/errors.js";
import { lightKeyFile } from "../keys/light-key.js";
import { FolderStore } from "../stores/folder.js";
import { idsIn, type Store } from "../stores/store.js";
import { Restic } from "./restic.js";

const PURPOSE = "make a repository";
const PRIVATELY = ["--no-cache", "--no-lock"];

/** Leaves alone one that has appeared in the meantime. */
export function createRepository({ target, store, password, workshop }: Restic, signal: AbortSignal): Promise<void> {
  return workshop.withScratch(async (path) => {
    const draft = new FolderStore(target, { path, pinnedPath: path }, workshop.patience.answerMs);
    const restic = new Restic(target, draft, password, workshop);
    await restic.output(["init"], { purpose: PURPOSE, signal });
    const [slowKey] = await idsIn(draft, "keys", signal);
    const slow = await readFile(join(draft.address, `keys/${slowKey}`));
    const key = await lighten(restic, `keys/${slowKey}`, signal).catch(() => slow);
    if (signal.aborted) throw abortError(signal);

    if (await store.get("config", signal)) return;
    await requireNoBackups(target, store, signal);
    // restic would try the key of an earlier attempt, which has the same password, and give up.
    for (const id of await idsIn(store, "keys", signal)) await store.remove(`keys/${id}`, signal);
    await store.put(keyName(key), key, signal);
    await store.put("config", await readFile(join(draft.address, "config")), signal);
  });
}

/** For a repository that has no config. */
export async function requireNoBackups(target: string, store: Store, signal: AbortSignal): Promise<void> {
  if ((await idsIn(store, "snapshots", signal)).length === 0) return;
  const damage = `the repository on "${target}" (${store.address}) has backups but has lost its file "config"`;
  throw new HostlerError("conflict", `${damage}; put that back, or give the storage another path`);
}

/** A light key, once restic has opened the draft with it alone. */
async function lighten(restic: Restic, slowKey: string, signal: AbortSignal): Promise<Buffer> {
  const call = { purpose: PURPOSE, signal };
  const key = lightKeyFile(await restic.output(["cat", "masterkey", ...PRIVATELY], call), restic.password);
  await restic.store.put(keyName(key), key, signal);
  await restic.store.remove(slowKey, signal);
  await restic.output(["cat", "config", ...PRIVATELY], call);
  return key;
}

function keyName(content: Buffer): string {
  return `keys/${createHash("sha256").update(content).digest("hex")}`;
}
