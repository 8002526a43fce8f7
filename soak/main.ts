// `npm run soak [-- FLAGS]`. Progress goes to standard error, and the result to standard output as JSON.
import { chmodSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fetchKernel } from "../scripts/fixtures.js";
import { becomeRoot, requirePackages, SANDBOX_PACKAGES } from "../scripts/workbench.js";
import { removeCgroups, runEnclosed } from "./enclosure.js";
import { readSettings, type Settings } from "./settings.js";
import { KINDS } from "./tally.js";

async function inside(settings: Settings, folder: string, cgroups: string[]): Promise<number> {
  // It adds 40 ms to every start of Node, and nothing here uses TLS.
  delete process.env.NODE_EXTRA_CA_CERTS;
  process.env.TMPDIR = folder;
  try {
    const { Run } = await import("./run.js");
    const result = await new Run(settings, folder, cgroups).perform();
    console.log(JSON.stringify(result, undefined, 2));
    const { counts, violations } = result;
    if (settings.plant) return Number(!KINDS.every((kind) => violations.some((each) => each.kind === kind)));
    const isShort = (counts.lifetimes ?? 0) < settings.lifetimes || (counts["agent kills"] ?? 0) < settings.kills;
    return violations.length > 0 ? 1 : isShort ? 2 : 0;
  } finally {
    // The namespace could not end while it had a frozen process.
    await removeCgroups(cgroups, true);
  }
}

async function outside({ drivers, clients }: Settings): Promise<number> {
  becomeRoot();
  await requirePackages({ ...SANDBOX_PACKAGES, restic: "restic", "docker-compose": "docker-compose" });
  if (drivers.includes("vm")) fetchKernel();
  const folder = mkdtempSync(join(tmpdir(), "hostler-soak-"));
  chmodSync(folder, 0o755);
  const again = [process.execPath, ...process.execArgv, ...process.argv.slice(1)];
  const code = await runEnclosed(Math.min(clients, 100), (cgroups) => [...again, "--enclosed", folder, ...cgroups]);
  const unwanted = code === 1 ? readdirSync(folder).filter((name) => !name.endsWith(".log")) : [""];
  for (const name of unwanted) rmSync(join(folder, name), { recursive: true, force: true });
  if (code === 1) console.error(`The logs are in ${folder}.`);
  return code;
}

const settings = readSettings();
const [folder, ...cgroups] = settings.enclosed ?? [];
process.exit(await (folder ? inside(settings, folder, cgroups) : outside(settings)));
