import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { buildSync } from "esbuild";
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest";
import { guestCommand, Runtimes } from "../../src/images/runtime.js";
import { isAlive } from "../../src/linux/processes.js";
import { UserNamespace } from "../../src/linux/user-namespace.js";
import { Assets } from "../../src/storage/assets.js";
import { capture, scratch } from "../support/agent.js";
import { TESTER_ID } from "../support/unprivileged.js";

const shared = mkdtempSync(join(tmpdir(), "hostler-test-"));
let [runtime, runtimeRoot] = [];

beforeAll(async () => {
  const assets = new Assets(join(shared, "assets"), new UserNamespace());
  const sources = { node: process.execPath, guestBundle: resolve("dist/guest.cjs"), memoPath: join(shared, "memo") };
  runtime = await new Runtimes(assets, sources).current();
  runtimeRoot = assets.path(runtime.id, "root");
  const alias = { koffi: "./src/guest/koffi-addon.ts" };
  const outfile = join(runtimeRoot, "agent.cjs");
  const entryPoints = ["test/support/sealed-agent.js"];
  buildSync({ entryPoints, logLevel: "error", bundle: true, platform: "node", alias, outfile });
});
afterAll(() => rmSync(shared, { recursive: true }));

const SERVER = `#!/bin/sh
kill -9 "$(cat twin.pid)"
echo "$(id -u) has $(cat "$1")"; echo played > world
setsid sleep 1000 &
exec busybox nc -ll -p 7778 -e true`;

/** Characters that mean something in an overlay's options. */
const HOME = "an agent, a:b";

const PREPARE = `mkdir -p "${HOME}/scratch" bin copies/root copies/inner copies/lost srv/disk/game srv/home/.config
  cp -al "$1" "${HOME}/runtime"; printf %s "$2" > bin/server; chmod 755 . bin/server
  ln -s /srv/disk/game srv/game; echo live > srv/disk/game/world; echo kept > srv/home/.config/old
  echo copy > copies/root/world; echo inner > copies/inner/file; echo lost > copies/lost/file
  chown -R "$3:$3" copies srv; chown "$4:$4" "${HOME}" "${HOME}/scratch"`;

it.each([
  ["root", 0],
  ["an ordinary user", TESTER_ID],
])("runs a copy beside its live twin and touches nothing of the host, for %s", async (_, agentId) => {
  const top = scratch();
  const [home, at] = [join(top, HOME), (path) => join(top, path)];
  execFileSync("sh", ["-ec", PREPARE, "sh", runtimeRoot, SERVER, TESTER_ID, agentId], { cwd: top });
  const copies = [
    { live: "/srv/game/saves/a, b:c", copy: at("copies/inner") },
    { live: "/srv/game", copy: at("copies/root") },
    ...["/srv/no/such", "/no-such/folder", at("no/such")].map((live) => ({ live, copy: at("copies/lost") })),
  ];
  const launch = {
    ...{ executable: at("bin/server"), args: ["/srv/game/world"], root: "/srv/game", workdir: "/srv/game" },
    ...{ user: "", env: { HOME: "/srv/home" }, terminal: true, limits: {} },
    sealed: { copies, own: {}, scratch: join(home, "scratch") },
  };
  const sockets = ["/srv/disk/db.sock", "/run/a.sock", "/srv/home/b.sock", at("bin/c.sock"), join(home, "agent.sock")];
  const dial = `import socket, sys; print([socket.socket(socket.AF_UNIX).connect_ex(p) == 0 for p in sys.argv[1:]].count(True))`;
  const countReached = `/usr/bin/python3 -c '${dial}' '${sockets.join("' '")}'`;
  const expected = {
    [countReached]: "0",
    [`cat saves/*/file /srv/no/such/file /no-such/folder/file ${at("no/such/file")} | xargs`]: "inner lost lost lost",
    [`cd; cat .config/old; rm .config/old; touch .config/new ${top}.new /dev/shm/new /run/new`]: "kept",
    "touch /srv/disk/new 2>&1 | grep -o Read-only": "Read-only",
    [`ls -A '${home}'`]: "",
    "cat /proc/[0-9]*/comm | grep -c live-twin": "0",
    "ip -o link | cut -d ' ' -f 2,3": "lo: <LOOPBACK,UP,LOWER_UP>",
    [`test $(readlink /proc/self/ns/ipc) = '${execFileSync("readlink", ["-n", "/proc/self/ns/ipc"])}' || id -u`]: `${TESTER_ID}`,
  };

  const orders = JSON.stringify({ home, runtime, launch, sockets: [...sockets, 0], commands: Object.keys(expected) });
  const node = guestCommand(runtime, join(home, "runtime"), "--check").slice(0, -2);
  const as = (id) => ["setpriv", `--reuid=${id}`, `--regid=${id}`, "--clear-groups"];
  const play = (role) => [...node, join(home, "runtime/agent.cjs"), role, orders];
  const mounts = 'mount --bind "$1" /srv; mount -t tmpfs tmpfs /run; shift; exec "$@"';
  const host = ["unshare", "--mount", "--net", "sh", "-ec", mounts, "sh", at("srv")];
  execFileSync("chmod", ["777", home, at("bin")]);
  const twin = capture([...host, ...as(TESTER_ID), ...play("twin")], { input: null, cwd: "/" });
  onTestFinished(() => void twin.child.stdin.end());
  await Promise.race([once(twin.child.stdout, "data"), twin.then(({ stderr }) => expect.fail(stderr))]);
  writeFileSync(at("copies/root/twin.pid"), `${twin.child.pid}`);
  const onHost = (argv) =>
    capture(["nsenter", `--target=${twin.child.pid}`, "--mount", "--net", ...as(agentId), ...argv]);
  expect((await onHost(["sh", "-c", countReached])).stdout).toBe("5\n");

  expect(await onHost(play("start"))).toMatchObject({ code: null, stderr: "" });
  const record = JSON.parse(readFileSync(join(home, "keepers/copy/machine.json"), "utf8"));
  const { stdout, stderr } = await onHost(play("adopt"));
  expect(stderr).toBe("");
  expect(JSON.parse(stdout)).toEqual({
    ports: [7778],
    outputs: Object.values(expected),
    exit: { code: 143 },
    console: expect.stringContaining(`${TESTER_ID} has copy`),
  });

  const contents = ["copies/root/world", "srv/disk/game/world", "srv/home/.config/old"].map(at);
  expect(contents.map((path) => readFileSync(path, "utf8"))).toEqual(["played\n", "live\n", "kept\n"]);
  const strays = [
    at("srv/home/.config/new"),
    `${top}.new`,
    at("no"),
    at("srv/no"),
    "/no-such",
    ...record.cgroup.everywhere,
  ];
  expect(strays.filter(existsSync)).toEqual([]);
  expect([record.server, isAlive(record.keeper), isAlive(record.init)]).toEqual([undefined, false, false]);
  expect(["keepers", "scratch"].flatMap((folder) => readdirSync(join(home, folder)))).toEqual([]);
  expect([twin.child.exitCode, twin.child.signalCode]).toEqual([null, null]);
});
