import type { Volume } from "../../storage/volumes.js";
import { HostlerError } from "../../wire/errors.js";
import type { Caller } from "../gate.js";
import type { Core } from "../parts.js";
import { usersOfVolume } from "./create.js";

export function createVolume(core: Core, caller: Caller, name: string, sizeMb?: number): Promise<Volume> {
  return core.changes.apply({ caller, operation: "volume", subject: `volume:${name}` }, async ({ announce }) => {
    core.gate.requireUnheld(caller, "volume", name);
    announce("volume.created", name);
    return core.volumes.create(name, { sizeMb, byOwner: caller.local });
  });
}

export function removeVolume(core: Core, caller: Caller, name: string): Promise<void> {
  return core.changes.apply({ caller, operation: "volume", subject: `volume:${name}` }, async ({ announce }) => {
    core.gate.requireUnheld(caller, "volume", name, core.volumes.find(name));
    const users = usersOfVolume(core, name);
    if (users.length > 0) {
      throw new HostlerError("conflict", `the volume "${name}" is in use; first remove sandbox ${users.join(", ")}`);
    }
    await core.volumes.remove(name);
    announce("volume.deleted", name);
  });
}
