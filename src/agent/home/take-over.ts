import { HostlerError } from "../../wire/errors.js";
import { giveToOwner, withoutAgent } from "./database-files.js";
import { identityFile, originalRemains } from "./identity.js";

/** Records that this copy of a home replaces the original. Returns the original's path. */
export function takeOver(home: string): Promise<string> {
  return withoutAgent(home, async () => {
    const file = identityFile(home);
    const identity = file.read();
    if (!identity || !originalRemains(home, identity))
      throw new HostlerError("conflict", `${home} is no copy of a home that still exists; just start its agent`);
    file.write({ ...identity, takesOver: true }, true);
    giveToOwner(home, file.path);
    return identity.path;
  });
}
