// The updates that replace an instance's files.

import { chownSync, existsSync } from "node:fs";
import { makeFoldersSync } from "../../linux/folders.js";
import { HostlerError } from "../../wire/errors.js";
import type { Grant } from "../authority/authority.js";
import type { Principal } from "../authority/principal.js";
import type { FileTree } from "../file-tree.js";
import { withFiles } from "./files.js";
import { hostUser } from "./host-user.js";
import type { Instance } from "./instance.js";
import { admit, attach, cancelRestart, change, convergeLater, halt } from "./supervise.js";

/** Resolves with SteamCMD's word of success. Oxide is put back if it was there, since an update replaces its files. */
export async function steamUpdate(instance: Instance, grant: Grant, said: (line: string) => void): Promise<string> {
  const { spec, parts } = instance;
  const { games, listeners } = parts;
  const steam = games.requireSteam(spec);
  const line = (text: string): void => {
    said(text);
    for (const listener of listeners) listener.steamSaid?.(instance, text);
  };
  return exclusively(instance, grant.principal, async (signal, whileStopped) => {
    const { root } = spec;
    const user = prepareRoot(instance);
    const files = parts.openJail(root, { signal });
    let result = "";
    const update = async (install?: (files: FileTree) => Promise<void>): Promise<void> =>
      whileStopped(async () => {
        result = await games.steamUpdate({ root, steam, user, line, signal });
        if (install) await install(files).then(() => line("Oxide is installed again."));
      });
    // Fetched first, so that a source that is down cannot leave the server without its plugins.
    await ((await games.hasOxide(spec, files)) ? games.withOxide(spec, signal, update) : update());
    return result;
  });
}

export function installOxide(instance: Instance, grant: Grant): Promise<void> {
  return exclusively(instance, grant.principal, (signal, whileStopped) =>
    instance.parts.games.withOxide(instance.spec, signal, (install) =>
      whileStopped(() => withFiles(instance, grant, signal, install)),
    ),
  );
}

type WhileStopped = (work: () => Promise<void>) => Promise<void>;

/** A server that had to be stopped for the work is started again afterwards, also if the work failed. */
async function exclusively<T>(
  instance: Instance,
  caller: Principal,
  work: (signal: AbortSignal, whileStopped: WhileStopped) => Promise<T>,
): Promise<T> {
  const obstacle = instance.parts.care.obstacle(instance);
  if (obstacle) throw new HostlerError("capacity_unavailable", `"${instance.id}" cannot be updated: ${obstacle}`);
  if (!instance.spec.root)
    throw new HostlerError("unsupported", `the instance "${instance.id}" has no root to install into; set one`);
  if (instance.maintaining)
    throw new HostlerError("conflict", `the instance "${instance.id}" is being updated already; wait for that`);
  instance.maintaining = true;
  try {
    return await change(instance, caller, "update", (signal) =>
      work(signal, async (stopped) => {
        await attach(instance, signal, true);
        cancelRestart(instance);
        await halt(instance, signal);
        // An agent that finds this set leaves the server down.
        instance.update({ updating: true });
        await admit(instance);
        await stopped().finally(() => signal.aborted || instance.update({ updating: undefined }));
      }),
    );
  } finally {
    instance.maintaining = false;
    await convergeLater(instance);
  }
}

/** The first update is the install. Returns who is to run it, unless that is the agent's own user. */
function prepareRoot({ spec: { root, launch } }: Instance): { uid: number; gid: number; home: string } | undefined {
  const fresh = !existsSync(root);
  makeFoldersSync(root);
  const { uid, gid, home } = hostUser(launch?.driver === "process" ? launch.user : "", root);
  if (uid === process.getuid?.()) return undefined;
  if (fresh) chownSync(root, uid, gid);
  return { uid, gid, home: home !== "/" && existsSync(home) ? home : root };
}
