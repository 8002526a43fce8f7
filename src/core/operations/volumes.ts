import type { Volume } from "../../storage/volumes.js";
import { HostlerError } from "../../wire/errors.js";
import { isTrusted, type Principal } from "../authority/principal.js";
import type { Core } from "../parts.js";
import { usersOfVolume } from "./create.js";

export function createVolume(core: Core, caller: Principal, name: string, sizeMb?: number): Promise<Volume> {
  return core.changes.apply({ caller, operation: "volume", subject: `volume:${name}` }, async ({ announce }) => {
    core.authority.authorise(caller, "use-resource", { kind: "volume", id: name });
    announce("volume.created", name);
    return core.volumes.create(name, { sizeMb, byOwner: isTrusted(caller) });
  });
}

export function removeVolume(core: Core, caller: Principal, name: string): Promise<void> {
  return core.changes.apply({ caller, operation: "volume", subject: `volume:${name}` }, async ({ announce }) => {
    core.authority.authorise(caller, "use-resource", { kind: "volume", id: name, changed: core.volumes.find(name) });
    const users = usersOfVolume(core, name);
    if (users.length > 0) {
      throw new HostlerError("conflict", `the volume "${name}" is in use; first remove sandbox ${users.join(", ")}`);
    }
    await core.volumes.remove(name);
    announce("volume.deleted", name);
  });
}
