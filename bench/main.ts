// `npm run bench [-- SUITE...]`. A whole run rewrites the table and the chart of docs/performance.md.

import { spawn } from "node:child_process";
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { availableParallelism, cpus, release, tmpdir, totalmem } from "node:os";
import { join } from "node:path";
import { fetchKernel } from "../scripts/fixtures.js";
import { becomeRoot, requirePackages, run, runIsolated, SANDBOX_PACKAGES } from "../scripts/workbench.js";
import { GiB } from "../src/wire/limits.js";
import { chart } from "./chart.js";
import * as containers from "./containers.js";
import * as data from "./data.js";
import { Docker } from "./docker.js";
import { e2b } from "./e2b.js";
import { fleet, hub } from "./fleet.js";
import { instances } from "./instances.js";
import { limits } from "./limits.js";
import { markdown, type Row } from "./measure.js";
import { memory } from "./memory.js";
import * as networks from "./networks.js";
import { BenchAgent, DOCKER_IMAGE, type Rig, type Suite } from "./rig.js";
import { update } from "./update.js";
import * as vms from "./vms.js";

const DOCUMENT = "docs/performance.md";
const suites: Record<string, Suite> = {
  ...containers,
  ...vms,
  ...networks,
  e2b,
  hub,
  fleet,
  limits,
  memory,
  instances,
  update,
  ...data,
};

/** Gives Docker the very files of our `minimal` image. */
async function shareImage(rig: Rig): Promise<void> {
  await using agent = new BenchAgent(rig, "image", 0);
  await agent.hostler.create();
  const assets = join(agent.home, "assets");
  const layer = readdirSync(assets).find((name) => name.startsWith("layer-")) ?? "";
  const tar = spawn("tar", ["-C", join(assets, layer, "root"), "--owner=0", "--group=0", "-c", "."], {
    stdio: ["ignore", "pipe", "inherit"],
  });
  await rig.docker.import(DOCKER_IMAGE, tar.stdout);
}

async function measure(names: string[]): Promise<{ report: string; rows: Row[] }> {
  const folder = mkdtempSync(join(tmpdir(), "hostler-bench-"));
  const rig = { folder, docker: await Docker.start(folder) };
  const rows: Row[] = [];
  try {
    await shareImage(rig);
    for (const name of names) {
      for await (const row of suites[name]?.(rig) ?? []) {
        console.error(`${row.met ? "met   " : "MISSED"} ${row.work}: ${row.ours}  ${row.peer}  ${row.result}`);
        rows.push(row);
      }
    }
    const hardware = `${availableParallelism()} cores (${cpus()[0]?.model}), ${Math.round(totalmem() / GiB)} GiB`;
    const software = `Linux ${/^[\d.]+/.exec(release())}, Node ${process.versions.node}, Docker ${await rig.docker.version()}`;
    const report = `Measured on ${new Date().toISOString().slice(0, 10)}: ${hardware}, ${software}.\n\n${markdown(rows)}`;
    return { report, rows };
  } finally {
    await rig.docker.stop();
    rmSync(folder, { recursive: true, force: true });
  }
}

const [first, ...chosen] = process.argv.slice(2);
if (first === "--isolated") {
  // It adds 40 ms to every start of Node, and nothing here uses TLS.
  delete process.env.NODE_EXTRA_CA_CERTS;
  const { report, rows } = await measure(chosen.length > 0 ? chosen : Object.keys(suites));
  console.log(report);
  const marked = /(?<=<!-- bench -->\n)[\s\S]*(?=<!-- \/bench -->)/;
  if (chosen.length === 0) {
    writeFileSync(
      DOCUMENT,
      readFileSync(DOCUMENT, "utf8").replace(
        marked,
        `![The ratios to Docker, as bars](performance.svg)\n\n${report}\n`,
      ),
    );
    writeFileSync(DOCUMENT.replace(".md", ".svg"), chart(rows));
    run("node_modules/.bin/biome", "format", "--write", DOCUMENT);
  }
} else {
  const unknown = process.argv.slice(2).find((name) => !(name in suites));
  if (unknown) throw new Error(`there is no suite "${unknown}"; choose from ${Object.keys(suites).join(", ")}`);
  becomeRoot();
  await requirePackages({
    ...SANDBOX_PACKAGES,
    iperf3: "iperf3",
    "nats-server": "nats-server",
    supervisord: "supervisor",
    restic: "restic",
    openssl: "openssl",
    "/usr/lib/postgresql": "postgresql",
  });
  fetchKernel();
  runIsolated(process.execPath, ...process.execArgv, process.argv[1] ?? "", "--isolated", ...process.argv.slice(2));
}
