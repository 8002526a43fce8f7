// `npm test`: sets up, checks and tests. Arguments go to vitest, and skip the checks.
import { becomeRoot, requirePackages, run, runIsolated, SANDBOX_PACKAGES } from "./workbench.js";

const filters = process.argv.slice(2);

becomeRoot();
await requirePackages({ ...SANDBOX_PACKAGES, newuidmap: "uidmap", tmux: "tmux", openssl: "openssl", curl: "curl" });
if (filters.length === 0) run("npm", "run", "--silent", "check");
runIsolated("node_modules/.bin/vitest", "run", ...filters);
