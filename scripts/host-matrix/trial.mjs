// `node trial.mjs COMMAND PROJECT PART...` tries an installed Hostler as a user would, in the home that HOSTLER_HOME
// names. It prints a line for each part that works, with what that part found.
import { hostParts } from "./trial-host.mjs";
import { packageParts } from "./trial-package.mjs";
import { chosenParts, hostler } from "./trial-tools.mjs";

const parts = { ...hostParts, ...packageParts };

try {
  for (const name of chosenParts) {
    const found = await parts[name]();
    console.log(found ? `${name} (${found})` : name);
  }
} finally {
  hostler("rm", "--all");
  hostler("shutdown");
}
