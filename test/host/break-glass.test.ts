import { execFileSync } from "node:child_process";
import { randomUUID } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { identify, isAlive, killAndWait } from "../../src/linux/processes.js";
import { formatJob } from "../../src/wire/job.js";
import { generateKeyPair, openSecretKey, sign } from "../../src/wire/minisign-secret.js";
import { parseSshKey } from "../../src/wire/ssh-key.js";
import { capture, scratch } from "../support/agent.js";
import { sshKeyPair } from "../support/remotes.js";
import { TESTER_ID } from "../support/unprivileged.js";
import { ownMachine } from "./machine.js";

const operator = generateKeyPair(undefined);
const CONFIG = `[agent]
license_id = "lic-1"
operator_key = "${operator.publicKey.trim().split("\n")[1]}"
[break_glass]
listen = "127.0.0.1:0"
[sandbox]
pool = 0`;

function signed(args, { signer = operator, ...more } = {}) {
  const usual = { operation: "break-glass", host: "lic-1", target: "host", incarnation: "host", nonce: randomUUID() };
  const job = formatJob({ ...usual, expires: new Date(Date.now() + 600_000).toISOString(), arguments: args, ...more });
  return [job, sign(openSecretKey(signer.secretKey, undefined), Buffer.from(job), "test")];
}

const fingerprintOf = (file) => execFileSync("ssh-keygen", ["-lf", file], { encoding: "utf8" }).split(" ")[1];

/** Logs in at the address that a job's result names. */
function ssh(result, key, command) {
  const options = ["BatchMode=yes", "IdentitiesOnly=yes", "IdentityAgent=none", "StrictHostKeyChecking=no"];
  options.push(`UserKnownHostsFile=${key}.hosts`, "HashKnownHosts=no", "KexAlgorithms=curve25519-sha256");
  const target = ["-p", /127\.0\.0\.1:(\d+)/.exec(result)[1], "root@127.0.0.1", command];
  return capture(["ssh", "-F", "none", "-i", key, ...options.flatMap((each) => ["-o", each]), ...target]);
}

/** A session that would last, once it has begun. */
async function linger(result, key) {
  const session = ssh(result, key, "echo $$; exec sleep 60");
  await expect.poll(session.printed).toMatch("\n");
  const shell = identify(Number(session.printed()));
  onTestFinished(() => killAndWait(shell));
  return { ended: session, shell };
}

async function audited(agent) {
  const { entries, problem } = await agent.hostler.jobs.audit();
  expect(problem).toBe("");
  return entries.flatMap(({ action, outcome }) => (action === "break-glass" ? outcome : [])).join(" ");
}

test("with consent and a signed job, one key gets in, until a deadline that needs no agent", async () => {
  const machine = await ownMachine();
  const agent = await machine.agent(CONFIG).start();
  const [mine, other] = ["mine", "other"].map((name) => join(agent.root, name));
  const { publicKey: key } = sshKeyPair(mine);
  sshKeyPair(other);
  const submit = (job) => agent.hostler.jobs.submit(...job);

  const first = signed({ key, duration: "1m" });
  await expect(submit(first)).rejects.toThrow("consent");
  expect(await agent.cli(["break-glass", "consent"])).toMatchObject({ code: 0 });
  await expect(submit(signed({ key: `command="x" ${key}` }))).rejects.toThrow("not one SSH public key");
  await expect(submit(signed({ key, duration: "25h" }))).rejects.toThrow("to 24h");
  await expect(agent.hostler.jobs.draft("break-glass", "web", { arguments: { key } })).rejects.toThrow('"lic-1"');

  const { result } = await submit(first);
  expect(await submit(first)).toMatchObject({ result, repeated: true });
  const [stranger, early] = await Promise.all([ssh(result, other, "id -u"), linger(result, mine)]);
  expect(stranger.stderr).toMatch("Permission denied (publickey)");
  expect(result).toContain(`the key ${fingerprintOf(`${mine}.pub`)} `);
  expect(result).toContain(`host key is ${fingerprintOf(`${mine}.hosts`)}`);
  expect((await agent.hostler.report()).breakGlass).toMatchObject({ state: "open" });

  writeFileSync(`${other}.pub`, `\ufeff${readFileSync(`${other}.pub`, "utf8").trim()}\r\n`);
  const drafted = await agent.cli(["job", "new", "break-glass", "lic-1", "--key", `${other}.pub`, "duration=4s"]);
  const second = signed({}, JSON.parse(drafted.stdout));
  const replaced = (await submit(second)).result;
  await agent.kill();
  const late = await linger(replaced, other);
  for (const { ended, shell } of [early, late]) {
    expect((await ended).code).toBe(255);
    await expect.poll(() => isAlive(shell)).toBe(false);
  }
  expect((await ssh(replaced, other, "true")).stderr).toMatch("Connection refused");

  await agent.start();
  expect(await submit(second)).toMatchObject({ repeated: true });
  expect((await agent.hostler.report()).breakGlass.state).toBe("consented");
  expect(await audited(agent)).toMatch(/^consented opened login closed (logout )?opened login expired( logout)?$/);
});

test("for an agent without root, the helper checks each job against root's own records", async () => {
  const machine = await ownMachine();
  const agent = machine.agent(CONFIG);
  machine.write(
    "/etc/sudoers.d/test",
    "tester ALL=(root) NOPASSWD: /usr/local/libexec/hostler-helper\nDefaults !fqdn\n",
    0o440,
  );
  machine.write(
    "/usr/local/libexec/hostler-helper",
    readFileSync("dist/helper.cjs", "utf8").replace(/.*/, "#!/run/node"),
    0o755,
  );
  machine.sh(`echo tester:x:${TESTER_ID}:${TESTER_ID}::/:/bin/sh >> /etc/passwd; echo 'tester:*:1::::::' >> /etc/shadow
    chmod 755 ${agent.root}; chown -R ${TESTER_ID} ${agent.home}; mkdir -p /run/systemd/system`);
  const run = 'echo "$@" > /run/unit; shift 4; setsid -f "$@" </dev/null >/dev/null 2>&1';
  machine.write("/run/systemd-run", `#!/bin/sh\n${run}`, 0o755);
  machine.sh("mount --bind /run/systemd-run /usr/bin/systemd-run");
  const asRoot = agent.command;
  const become = ["setpriv", `--reuid=${TESTER_ID}`, `--regid=${TESTER_ID}`, "--clear-groups"];
  agent.command = [...machine.enter, ...become, "/run/node", "/run/checkout/dist/hostler.cjs"];
  await agent.start();
  const owner = (...args) => capture([...asRoot, "break-glass", ...args], { env: agent.env });
  const mine = join(agent.root, "mine");
  const { publicKey: key } = sshKeyPair(mine);
  const open = ([job, signature]) => machine.ask("break-glass", { action: "open", job: btoa(job), signature });

  const job = signed({ key, duration: "1m" });
  expect(await open(job)).toMatch("consent is not recorded");
  expect((await owner("consent")).stderr).toMatch("confirm them with --yes");
  expect(await owner("consent", "--yes")).toMatchObject({ code: 0 });
  const { result } = await agent.hostler.jobs.submit(...job);
  expect(machine.read("/run/unit")).toMatch("RuntimeMaxSec=65");
  const { ended } = await linger(result, mine);
  const refusals = await Promise.all([
    open(job),
    open(signed({ key }, { signer: generateKeyPair(undefined) })),
    open(signed({ key }, { host: "lic-2" })),
    open(signed({}, { operation: "destroy" })),
    open(signed({ key }, { expires: "2020-01-01T00:00:00Z" })),
    ...["consent", "close"].map((action) => machine.ask("break-glass", { action })),
    machine.ask("--warden", {}),
  ]);
  const reasons = ["used already", "another key", "not a break-glass job", "not a break-glass job", "expired"];
  expect(refusals).toEqual(
    [...reasons, "only root", "only root", "unsupported"].map((each) => expect.stringContaining(each)),
  );

  // All that a power cut leaves is the records, from another boot.
  const folder = `/var/lib/hostler-break-glass/${TESTER_ID}`;
  const warden = JSON.parse(machine.read(`${folder}/warden.json`)).process;
  await agent.kill();
  await killAndWait(warden);
  expect((await ended).code).toBe(255);
  machine.sh(`sed -i s/${warden.boot}/earlier/ ${folder}/*.json`);
  await agent.start();
  await expect.poll(() => audited(agent)).toBe("consented opened login closed");

  const again = (await agent.hostler.jobs.submit(...signed({ key, duration: "1m" }))).result;
  await agent.kill();
  expect((await owner("revoke")).stdout).toMatch(/^off/);
  expect((await ssh(again, mine, "true")).stderr).toMatch("Connection refused");
  expect(machine.read(`${folder}/journal.log`)).toMatch(/was restarted.*"opened".*"revoked".*"closed"/s);
});

test("of an SSH key's text, only the key gets through", async () => {
  const folder = scratch();
  for (const [type, bits] of [
    ["ed25519", "256"],
    ["ecdsa", "521"],
    ["rsa", "2048"],
    ["rsa", "1024"],
  ]) {
    const file = join(folder, type + bits);
    execFileSync("ssh-keygen", ["-q", "-t", type, "-b", bits, "-N", "", "-f", file]);
    const text = readFileSync(`${file}.pub`, "utf8");
    for (const bad of [readFileSync(file, "utf8"), text + text]) expect(() => parseSshKey(bad)).toThrow("not one SSH");
    if (bits === "1024") return expect(() => parseSshKey(text)).toThrow("2048 bits");
    const parsed = parseSshKey(text);
    expect(parsed.fingerprint).toBe(fingerprintOf(file));
    const piece = fc.constantFrom("\n", "\r", "\0", " ", '"', ",", "A", "AAAA", "=", "\u2028", "no-pty ");
    const spliced = fc.asyncProperty(fc.nat(text.length), piece, (at, inserted) => {
      const outcome = Promise.resolve().then(() => parseSshKey(text.slice(0, at) + inserted + text.slice(at)).line);
      return outcome.then(
        (line) => line === parsed.line,
        ({ code }) => code === "invalid_request",
      );
    });
    await fc.assert(spliced, { seed: 20_261_221, numRuns: 300 });
  }
});
