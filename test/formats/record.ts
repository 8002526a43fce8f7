// `npm run record-formats -- NAME` has a real agent and hub write every stored format, and keeps that as a fixture.
// It runs in namespaces of its own, so that nothing of this machine gets into the records.
import { execFile, execFileSync } from "node:child_process";
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { release, tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { promisify } from "node:util";
import { parse, stringify } from "smol-toml";
import { fetchKernel, kernelSettings } from "../../scripts/fixtures.js";
import { lendPackages, ReleaseOrigin } from "../../scripts/release-fixtures.js";
import { hubProcess } from "../../scripts/servers.js";
import { becomeRoot, run } from "../../scripts/workbench.js";
import { bootId } from "../../src/linux/processes.js";
import { until } from "../../src/wire/deadline.js";
import { sign } from "../../src/wire/minisign-secret.js";
import { ComposeEngine } from "../support/compose.js";
import { FIXTURES, pack, SITE } from "./fixture.js";

const HOME = `${SITE}/home`;
const HUB = "127.0.0.1:7443";
/** Records, but no disks, runtimes, caches or logs. */
const KEPT = [
  /^(known\.json|disk\/|world\/)/,
  /^home\/(state\.db|hostler\.toml|audit\.log|secret\.key|[\w-]+\.json)$/,
  /^home\/(machines\/\w+|keepers|assets|volumes)\/[\w-]+\/(machine|asset|vm|volume)\.json$/,
  /^home\/(network|stacks|doorways|backup|guest-api|update|break-glass|hub)\/[^/]+\.json$/,
  /^home\/(hub\/hub\.db|break-glass\/journal\.log|instances\/\w+\/console\.log(\.cursor)?)$/,
];
const ISOLATE = `mount --bind "$0" ${SITE}; hostname recorded; ip link set lo up; mount -t tmpfs own /run
  mkdir ${SITE}/tmp ${SITE}/etc ${SITE}/work; mount -t overlay -o lowerdir=/etc,upperdir=${SITE}/etc,workdir=${SITE}/work own /etc
  exec env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=${SITE}/tmp HOSTLER_HOME=${HOME} "$@"`;

async function hostler(line, ...more) {
  console.error(`hostler ${line}`);
  const argv = [resolve("dist/hostler.cjs"), ...line.split(" "), ...more];
  return (await promisify(execFile)(process.execPath, argv, { cwd: SITE, timeout: 600_000 })).stdout.trim();
}

function write(path, text) {
  mkdirSync(dirname(join(SITE, path)), { recursive: true });
  writeFileSync(join(SITE, path), text);
}

function configure(more) {
  const { vm } = parse(kernelSettings());
  cpSync(dirname(vm.kernel), `${SITE}/kernel`, { recursive: true });
  const kernel = { kernel: `${SITE}/kernel/vmlinuz`, modules: `${SITE}/kernel/modules`, kvm: false };
  write("home/hostler.toml", stringify({ sandbox: { pool: 0 }, vm: kernel, ...more }));
}

async function makeSandboxes() {
  write("tiny/hello", "hello\n");
  execFileSync("tar", ["-cf", "tiny.tar", "-C", "tiny", "."], { cwd: SITE });
  await hostler("image import tiny.tar tiny");
  await hostler("volume create data --size 64m");
  await hostler("create --image tiny --name box -e COLOUR=green -l tier=gold -m 96m -v data:/data");
  await hostler("snapshot box ready");
  await hostler("create --image tiny --name machine --vm -m 256m");
  await hostler("snapshot machine booted");
  await hostler("pause machine");
  return { agentToken: await hostler("token create --label robot") };
}

function servers(origin, engine) {
  write("world/level", "first\n");
  const { workdir, file, env } = engine.project("stack", { app: "echo up; exec sleep 1d" });
  const creds = { access_key_id: "throwaway", secret_access_key: "throwaway" };
  return {
    agent: { operator_key: origin.publicKey },
    update: origin.settings,
    break_glass: { listen: "127.0.0.1:2222" },
    storage: [
      { id: "disk", path: `${SITE}/disk` },
      { id: "bucket", type: "s3", url: "http://127.0.0.1:9000/bucket", state: "disconnected", creds },
    ],
    instance: [
      {
        ...{ id: "world", root: `${SITE}/world`, executable: "sh", args: ["-c", "cat level; exec sleep 1d"] },
        ...{ ports: ["8303:8304/udp"], sleep_after: "1d", guest_api: true, ready: { line: "first" } },
        // No restore test falls due as the fixture ages.
        backup: {
          storage: "disk",
          keep_daily: 7,
          test_every: "0s",
          before: `test ! -e ${SITE}/hold || (touch ${SITE}/held; sleep 20)`,
        },
      },
      { id: "stack", root: workdir, docker_compose: { file }, env, stop: { timeout: "1s" } },
    ],
  };
}

async function makeData(origin) {
  const submit = async (name, ...draft) => {
    const job = `${await hostler(...draft)}\n`;
    write(name, job);
    write(`${name}.minisig`, sign(origin.secretKey, Buffer.from(job), "a job"));
    await hostler(`job submit ${name}`);
  };
  await hostler("set box --sleep-after 20d --secret", `key=${SITE}/tiny/hello`);
  await hostler("preview box 80");
  await hostler("start --wait world stack");
  await submit("backup.job", "job new force-backup world");
  execFileSync("ssh-keygen", ["-q", "-t", "ed25519", "-N", "", "-f", `${SITE}/ssh`]);
  await hostler("break-glass consent --yes");
  await submit("glass.job", "job new break-glass host", `key=${readFileSync(`${SITE}/ssh.pub`, "utf8").trim()}`);
  await hostler(
    "update",
    origin.publish("9.9.9", () => "process.exit(1)"),
  ).catch(() => {});
  return { recoveryCode: await hostler("backup recovery-code") };
}

async function makeFleet() {
  await hostler("team set blue --sandboxes 3");
  await hostler(`join https://${HUB} --name recorded`, await hostler("token create --join"));
  const hubToken = await hostler("token create --label operator");
  const hasEscrow = async () => JSON.parse(await hostler("host ls --json"))[0].hasEscrow;
  await until({ ms: 120_000, waitingFor: "the escrow" }, hasEscrow);
  return { hubToken };
}

/** As a power cut would leave it. */
function capture(name, known) {
  write("known.json", JSON.stringify(known));
  const all = ["home", "disk", "world"].filter((folder) => existsSync(join(SITE, folder)));
  const paths = all.flatMap((folder) =>
    readdirSync(join(SITE, folder), { recursive: true }).map((path) => join(folder, path)),
  );
  const kept = ["known.json", ...paths].filter((path) => KEPT.some((pattern) => pattern.test(path)));
  const text = pack(SITE, kept.filter((path) => statSync(join(SITE, path)).isFile()).sort())
    .replaceAll(release(), "6.1.0")
    .replaceAll(bootId(), "00000000-0000-0000-0000-000000000000")
    .replace(/(\/sys\/fs\/cgroup)[^"]*?(\/hostler-[^"/]*)?"/g, '$1/recorded$2"');
  writeFileSync(join(FIXTURES, `${name}.txt`), text, { flag: "wx" });
}

async function record(name) {
  lendPackages(SITE);
  using origin = await new ReleaseOrigin().listen();
  const [engine, hub] = [await ComposeEngine.start(), hubProcess(HOME, ["--listen", HUB])];
  configure(servers(origin, engine));
  try {
    const known = { ...(await makeSandboxes()), ...(await makeData(origin)) };
    await hub.start();
    Object.assign(known, await makeFleet());
    // So that the journal has an entry.
    write("hold", "");
    const backingUp = hostler("backup world");
    await until({ ms: 60_000, waitingFor: "the backup's hook" }, () => existsSync(`${SITE}/held`));
    capture(name, known);
    await backingUp;
  } finally {
    for (const line of [
      "break-glass close",
      "stop --force world stack",
      "rm --yes world stack",
      "rm --all",
      "shutdown",
    ])
      await hostler(line).catch(console.error);
    await hub.kill("SIGTERM");
    await engine.stop();
  }
}

const [name, isolated] = process.argv.slice(2);
if (!/^[\w.-]+$/.test(name ?? "") || existsSync(join(FIXTURES, `${name}.txt`))) {
  console.error(`usage: npm run record-formats -- NAME, which ${FIXTURES} does not have yet`);
  process.exit(1);
}
if (isolated) await record(name);
else {
  becomeRoot();
  fetchKernel();
  const site = mkdtempSync(join(tmpdir(), "hostler-formats-"));
  process.on("exit", () => rmSync(site, { recursive: true, force: true }));
  execFileSync("chmod", ["755", site]);
  const again = [process.execPath, ...process.execArgv, process.argv[1], name, "isolated"];
  run("unshare", "--mount", "--net", "--uts", "sh", "-ec", ISOLATE, site, ...again);
}
