// `node trial.mjs COMMAND PROJECT PART...` tries an installed Hostler as a user would, in the home that HOSTLER_HOME
// names. It prints a line for each part that works, with what that part found.
import { hostParts } from "./trial-host.mjs";
import { packageParts } from "./trial-package.mjs";
import { chosenParts, hostler } from "./trial-tools.mjs";

const parts = { ...hostParts, ...packageParts };

for (const name of chosenParts) {
  try {
    const found = await parts[name]();
    console.log(found ? `${name} (${found})` : name);
  } catch (error) {
    // The other parts are still tried, since a run in the VM is slow to repeat.
    console.error(`${name}: ${error.message}`);
    process.exitCode = 1;
  }
}
hostler("rm", "--all");
hostler("shutdown");
