// The life of one machine, in order: each test goes on from the one before.
import { readFileSync } from "node:fs";
import { stringify } from "smol-toml";
import { afterAll, beforeAll, expect, it } from "vitest";
import { INSTALLED, ReleaseOrigin } from "../../scripts/release-fixtures.js";
import { first } from "../update/site.js";
import { Machine } from "./machine.js";

const HOME = '/srv/50% "own" home';
const IN_HOME = `cd '${HOME}';`;
const NODE = "/usr/local/libexec/hostler-node/bin/node";
// It saves only when it is told to on its console, and takes a moment over that.
const SERVER = `echo started >> log; env > env; echo up; trap "" TERM; read _; sleep 0.3; echo saved >> log`;
const CONFIG = `[sandbox]
pool = 0
[[instance]]
id = "game"
root = "/srv/game"
executable = "sh"
args = ["-c", '${SERVER}']
stop = { console = "stop" }
ports = ["7001:7002"]
sleep_after = "1h"
ready = { line = "up" }
[[instance]]
id = "boxed"
image = "minimal"
root = "/srv/boxed"
executable = "sh"
args = ["-c", 'cd /data; ${SERVER}']
stop = { console = "stop" }
network = "none"
`;

let machine;
let origin;
const run = (script) => machine.run(script);
const property = (name) => run(`systemctl show --value -p ${name} hostler`);
const workloads = () => run("pgrep -f '[g]uest.cjs|[r]outer.cjs|[d]oorman.cjs|[e]cho saved'");
const logs = () => run("cat /srv/game/log /srv/boxed/log | xargs");
const states = () => run("hostler status | awk 'NR > 1 { print $1, $NF }' | sort | xargs");
const updateStatus = () => run("hostler update status");
const BOTH_RUN = "boxed running game running";

function allowUpdates(health_window) {
  machine.write("/etc/releases.pem", readFileSync(origin.settings.ca_file));
  const update = { ...origin.settings, ca_file: "/etc/releases.pem", health_window };
  machine.write(`${HOME}/hostler.toml`, CONFIG + stringify({ update }));
}

async function expectRestartAfter(script) {
  const before = await property("MainPID");
  await run(script);
  // In one look: between two, the old process could be the active one and the new one still be starting.
  await expect.poll(() => property("MainPID,ActiveState")).toMatch(new RegExp(`^(?!${before}\n)[1-9]\\d*\nactive$`));
}

beforeAll(async () => {
  machine = new Machine();
  machine.write("/etc/systemd/system/hostler.service.d/quick.conf", "[Service]\nRestartSec=0\n");
  machine.write(`${HOME}/hostler.toml`, CONFIG);
  origin = await new ReleaseOrigin().listen();
  await machine.boot();
});
afterAll(() => machine?.dispose().finally(() => origin?.[Symbol.dispose]()));

it("installs from a private checkout and Node, for a user who can run the helper and nothing else as root", async () => {
  expect(
    await run("groupadd -r kvm; groupadd -r docker; echo other:100000:65536 > /etc/subuid; hostler service status"),
  ).toMatch(/not installed/);
  expect(await run(`umask 077; HOSTLER_HOME='${HOME}' hostler service install`)).toMatch(/running as hostler.*toml$/);
  expect(JSON.parse(await run("hostler service status --json"))).toMatchObject({
    state: "active",
    startsAtBoot: true,
    home: HOME,
  });
  expect(await run(`${IN_HOME} stat -c '%U %a' . hostler.toml agent.sock; id -Gn hostler; tail -1 /etc/subuid`)).toBe(
    "hostler 700\nhostler 600\nhostler 600\nhostler kvm\nhostler:165536:65536",
  );
  expect(
    await run("find /usr/local/lib/hostler /usr/local/libexec ! -user root -o ! -type l -perm /022 -o -name vitest"),
  ).toBe("");

  const asService = `nsenter -t ${await property("MainPID")} -m setpriv --reuid=hostler --regid=hostler --init-groups sudo -n`;
  expect(await run(`echo {} | ${asService} /usr/local/libexec/hostler-helper mount`)).toMatch(
    /takes requests of format/,
  );
  expect(await run(`${asService} NODE_OPTIONS=--version /usr/local/libexec/hostler-helper mount`)).toMatch(
    /not allowed to set/,
  );
  expect(await run(`${asService} ${NODE} --version`)).toMatch(/password is required/);
  expect(
    await run(
      `cd /proc/${await property("MainPID")}; grep NoNewPrivs status; readlink ns/mnt /proc/1/ns/mnt | uniq | wc -l`,
    ),
  ).toBe("NoNewPrivs:\t0\n1");
});

it("limits sandboxes, and keeps them out of the agent's own limits", async () => {
  await run("install -d -o hostler -g hostler /srv/game /srv/boxed");
  expect(
    await run("hostler start game boxed; hostler create --image minimal --name box -m 64m --cpus 0.5 --pids-limit 20"),
  ).toMatch(/^game\nboxed\n.*\n\w{12}$/);
  await expect.poll(states).toBe(BOTH_RUN);
  expect(await run("hostler create --image minimal -m 100000g")).toContain(
    `the host has ${await run("free -m | awk '/^Mem/ { print $2 }'")}, so this can never fit`,
  );
  expect(await run("hostler exec -u 1000 box id -u")).toBe("1000");
  expect(await run("hostler exec box tail /dev/zero")).toMatch(/ran out of memory/);
  const limits = await run(
    "cd /sys/fs/cgroup; find . -path '*/workloads/*' \\( -name pids.max -o -name cpu.max -o -name cpu.cfs_quota_us \\) | xargs cat",
  );
  expect(limits.split(/\s/)).toEqual(expect.arrayContaining(["26", "50000"]));
  expect(await run("pgrep -fc '[r]outer.cjs|[d]oorman.cjs'")).toBe("2");
  const limited =
    "cd /sys/fs/cgroup; cd memory 2>/dev/null; ps -o args= $(cat hostler.slice/hostler.service/cgroup.procs)";
  expect(await run(limited)).toBe(`${NODE} /usr/local/lib/hostler/dist/hostler.cjs agent`);
  expect(
    await run("grep -laE 'NOTIFY_SOCKET|WATCHDOG' /srv/*/env $(pgrep -u hostler | sed 's|.*|/proc/&/environ|')"),
  ).toBe(`/proc/${await property("MainPID")}/environ`);
});

it("reloads, and logs with priorities", async () => {
  await run(`${IN_HOME} cp -p hostler.toml good; echo nonsense >> hostler.toml; systemctl reload hostler`);
  await expect
    .poll(() => run("journalctl -t hostler -p warning..warning -o cat"))
    .toMatch(/^\{.*kept the old configuration/m);
  expect(await run("hostler service install")).toMatch(/did not start.*hostler\.toml:\d+.*exit 125$/s);
  await run(`${IN_HOME} mv good hostler.toml`);
  await expect.poll(() => property("ActiveState")).toBe("active");
});

it("leaves workloads running through a crash, a hang, a stop, an update, an uninstall and an install", async () => {
  const before = await workloads();
  await expectRestartAfter("systemctl kill --kill-whom=main -s KILL hostler");

  // From here on the main process is a warden, and the agent is its child.
  allowUpdates("1s");
  await run("systemctl stop hostler");
  machine.write("/etc/systemd/system/hostler.service.d/hang.conf", "[Service]\nWatchdogSec=3\n");
  expect(await run("systemctl daemon-reload; hostler exec box echo started by systemd")).toBe("started by systemd");
  await run("rm /etc/systemd/system/hostler.service.d/hang.conf");
  const fed = await property("WatchdogTimestampMonotonic");
  await expect.poll(() => property("WatchdogTimestampMonotonic")).not.toBe(fed);
  await expectRestartAfter(`systemctl daemon-reload; ${IN_HOME} kill -STOP $(cat agent.lock)`);
  expect(await run("journalctl -u hostler")).toMatch(/Watchdog timeout/);

  // A reload reaches the new version while it is still loading.
  const early = first('require("node:child_process").execSync("kill -HUP " + process.ppid + "; sleep 0.1");');
  const warden = await property("MainPID");
  await machine.forward(Number(new URL(origin.origin).port));
  await run(`${IN_HOME} ln -s /usr/local/lib/hostler/node_modules`);
  expect(await run(`hostler update ${origin.publish("9.0.0", early)}`)).toContain(`9.0.0, in place of ${INSTALLED}`);
  expect(await property("MainPID,ActiveState")).toBe(`${warden}\nactive`);

  expect(await run("hostler agent")).toMatch(/belongs to the agent of hostler.*systemctl start/);
  const records = `/var/lib/hostler-break-glass/${await run("id -u hostler")}`;
  machine.write(`${records}/consent.json`, '{"format":1}');
  machine.write("/usr/bin/cloudflared", "#!/bin/sh\nexec sleep 1d", 0o755);
  const tunnel = { format: 1, action: "run", metricsPort: 20_241, token: btoa('{"a":"a","t":"t","s":"s"}') };
  await run(`echo '${JSON.stringify(tunnel)}' | /usr/local/libexec/hostler-helper tunnel`);
  expect(await run("hostler service uninstall")).toMatch(
    /withdraw the consent.*these run on.*: box, (game, boxed|boxed, game)\n[^\n]*the tunnel stays/s,
  );
  expect(await run(`ls ${records} | xargs; systemctl is-active hostler-cloudflared`)).toBe("journal.log lock\nactive");
  await run("hostler service uninstall --remove-tunnel");
  expect(await run("find /etc -name 'hostler-[ct]*'; systemctl is-active hostler-cloudflared")).toBe(
    "inactive\nexit 3",
  );
  expect(
    await run(
      "ls -d /usr/local/lib*/hostler* /etc/sudoers.d/hostler /etc/systemd/system/*/hostler.service 2>/dev/null",
    ),
  ).toBe("exit 2");
  expect(await run(`export HOSTLER_HOME='${HOME}'; hostler ls; hostler service install --root`)).toMatch(
    /not root.*\n.*install with --user hostler/,
  );
  expect(await run(`HOSTLER_HOME='${HOME}' hostler service install`)).not.toMatch(/useradd|usermod|exit/);
  expect(await updateStatus()).toMatch(/^running 9.0.0, from the slot/);

  expect(await run("hostler exec box tail /dev/zero")).toMatch(/ran out of memory/);
  expect(await workloads()).toBe(before);
  expect(await logs()).toBe("started started");
});

it("lets servers save at a shutdown, and brings them and a trial back after that and after a power cut", async () => {
  allowUpdates("1h");
  await run(`hostler update ${origin.publish("9.1.0")} >/dev/null 2>&1 &`);
  await expect.poll(updateStatus).toMatch(/^running 9.1.0/);
  await machine.shutDown();
  await machine.boot();
  await expect.poll(logs).toBe("started saved started started saved started");
  await machine.cutPower();
  await machine.boot();
  await expect.poll(logs).toBe("started saved started started started saved started started");
  await expect.poll(states).toBe(BOTH_RUN);

  await run(`${IN_HOME} kill -KILL $(cat agent.lock)`);
  await expect.poll(updateStatus).toMatch(/^running 9.0.0.*9.1.0 was rolled back/s);
  expect(await run("journalctl -t hostler -p warning..warning -o cat")).toMatch(/^\{.*"update rolled back"/m);
  expect([await states(), await property("NRestarts")]).toEqual([BOTH_RUN, "0"]);
});

it("keeps a home that root has used for root, and takes it over from an agent started on demand", async () => {
  await run("hostler service uninstall");
  machine.write(
    "/var/lib/hostler/hostler.toml",
    '[sandbox]\npool = 0\n[[instance]]\nid = "nap"\nroot = "/tmp"\nexecutable = "sleep"\nargs = ["1d"]',
  );
  const pid = await run("hostler start nap >/dev/null; pgrep -fx 'sleep 1d'");
  expect(await run("hostler service install")).toMatch(/^hostler: an agent of root has used.*--root.*\nexit 125$/);
  expect(await run("hostler service install --root")).toMatch(/stop the agent with pid.*running as root/s);
  expect(await run("hostler status nap | grep -c running; pgrep -fx 'sleep 1d'")).toMatch(new RegExp(`^1\n${pid}$`));
});
