import { once } from "node:events";
import * as fs from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { S3Store } from "../../src/backup/stores/s3.js";
import { SftpStore } from "../../src/backup/stores/sftp.js";
import { idsIn } from "../../src/backup/stores/store.js";
import { Workshop } from "../../src/backup/workshop.js";
import { freePort, sshKeyPair, startS3, startSshd } from "../support/remotes.js";
import { folders, machine, signal } from "./fixtures.js";

const fresh = folders();
let sshd;
let s3;
beforeAll(async () => {
  [sshd, s3] = await Promise.all([startSshd(fresh()), startS3(fresh())]);
});
afterAll(() => Promise.all([sshd.stop(), s3.stop()]));

const ODD_PATH = `-o x*[y]"\\ '$(id)%41#?+é`;
const specs = {
  sftp: () => sshd.spec(join(fresh(), ODD_PATH, "deeper")),
  s3: () => s3.spec("a b+c/é"),
};

test.concurrent.each(["sftp", "s3"])("a backup on %s is restored by a new machine", async (is) => {
  const [spec, directory, path, into] = [specs[is](), fresh("50%h $HOME"), fresh("tree", { a: "text" }), fresh()];
  const [first, next, place] = [machine(directory), machine(fresh()), { is, spec }];
  const { id } = await first.open(is, place).save([{ path, exclude: [] }], { signal, labels: {} });
  const code = await first.takeRecoveryCode(true);
  expect(await first.open(is, place).list(signal)).toMatchObject([{ id }]);
  await next.recover(is, place, code, signal);
  await next.open(is, place).restore(id, [path], into, { signal });
  expect(fs.readFileSync(join(into, path, "a"), "utf8")).toBe("text");
  expect(fs.readdirSync(join(directory, "scratch"))).toEqual([]);

  const workshop = new Workshop(fresh(), undefined, { answerMs: 60_000 });
  const store = is === "s3" ? new S3Store(spec, 60_000) : new SftpStore(spec, workshop);
  expect(await idsIn(store, "snapshots", signal)).toEqual([id]);
  for (let round = 0; round < 2; round++) await store.remove(`snapshots/${id}`, signal);
  expect(await idsIn(store, "snapshots", signal)).toEqual([]);
});

test("a server that goes silent in the middle ends the call", async () => {
  const silent = await startS3(fresh());
  onTestFinished(silent.stop);
  const directory = fresh();
  const spec = silent.spec("");
  const repositories = machine(directory, { stallMs: 500 });
  await repositories.takeRecoveryCode(false);
  const store = new S3Store(spec, 60_000);
  await store.put("config", Buffer.from("config"), signal);
  await store.put("escrow.json", Buffer.from(repositories.escrow("").keys.slice(1, -1)), signal);
  const [serve] = silent.http.listeners("request");
  silent.http.removeAllListeners("request").on("request", (request, response) => {
    if (!request.headers["user-agent"]) serve(request, response);
  });
  await expect(repositories.open("s3", { is: "s3", spec }).list(signal)).rejects.toThrow("nothing has moved for 0.5 s");
});

test("SSH keeps the first host key, and falls back on the user's own identity", async () => {
  const [directory, home] = [fresh(), fresh()];
  fs.mkdirSync(join(home, ".ssh"));
  fs.writeFileSync(join(home, ".ssh/id_ed25519"), sshd.privateKey, { mode: 0o600 });
  fs.writeFileSync(join(home, ".ssh/config"), "Host *\n ProxyCommand false\n");
  vi.stubEnv("HOME", home);
  onTestFinished(() => vi.unstubAllEnvs());
  const reach = () => machine(directory).reach(sshd.spec(home, { hostKey: undefined, credentials: {} }), signal);
  await reach();
  const known = join(directory, "known_hosts");
  const other = sshKeyPair(join(home, "other")).publicKey;
  fs.writeFileSync(known, `${fs.readFileSync(known, "utf8").split(" ")[0]} ${other}\n`);
  await expect(reach()).rejects.toThrow("another host key");
});

test("what is wrong with a target is said, and its secrets are not", async () => {
  const [path, stranger, closed] = [fresh(), sshKeyPair(join(fresh(), "key")), await freePort()];
  const mute = createServer((socket) => socket.on("error", () => {}).resume()).listen(0, "127.0.0.1");
  await once(mute, "listening");
  onTestFinished(() => mute.close());
  const sftp = (more) => sshd.spec(path, more);
  const cases = [
    [sftp({ credentials: { privateKey: `\uFEFF${sshd.privateKey.trim().replaceAll("\n", "\r\n")}` } }), /^reached/],
    [sftp({ hostKey: stranger.publicKey }), /another host key/],
    [sftp({ hostKey: "SHA256:abc" }), /needs a host key of the form/],
    [sftp({ credentials: stranger }), /refused the login;/],
    [sftp({ credentials: { privateKey: "SECRET" } }), /not one that ssh can read/],
    [sftp({ durableId: `sftp://root@127.0.0.1:${closed}/x` }), /Connection refused/],
    [sftp({ durableId: "sftp://root@-oProxyCommand=false/x" }), /needs an address/],
    [sftp({ durableId: `${sshd.url(path)}%0A!false` }), /needs an address/],
    [sftp({ durableId: `sftp://a%0AProxyCommand%20false@127.0.0.1:${closed}/x` }), /needs a user name/],
    [sftp({ durableId: `sftp://root:SECRET@127.0.0.1:${closed}/x` }), /no password in it/],
    [s3.spec("empty"), /^reached/],
    [s3.spec("x", { credentials: { accessKeyId: "SECRET", secretAccessKey: "SECRET" } }), /InvalidAccessKeyId/],
    [s3.spec("x", { credentials: {} }), /needs an access key/],
    [s3.spec("x", { caCertificate: undefined }), /certificate of its authority/],
    [s3.spec("x", { durableId: `https://127.0.0.1:${s3.port}/none` }), /bucket .* does not exist/],
    [s3.spec("x", { durableId: `https://127.0.0.1:${closed}/backups` }), /ECONNREFUSED/],
    [s3.spec("../x"), /needs an address/],
  ];
  const [patient, hasty] = [machine(fresh()), machine(fresh(), { answerMs: 200 })];
  for (const [spec, expected] of cases) {
    const said = await patient.reach(spec, signal).then(
      () => "reached",
      ({ message }) => message,
    );
    expect(said).toMatch(expected);
    expect(said).not.toContain("SECRET");
  }
  const at = `127.0.0.1:${mute.address().port}/backups`;
  for (const spec of [sftp({ durableId: `sftp://root@${at}` }), s3.spec("", { durableId: `https://${at}` })]) {
    await expect(hasty.reach(spec, signal)).rejects.toMatchObject({ code: "timeout" });
  }
});
