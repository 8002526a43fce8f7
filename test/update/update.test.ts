import { execFileSync } from "node:child_process";
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, it, onTestFinished } from "vitest";
import { INSTALLED } from "../../scripts/release-fixtures.js";
import { isOpen, parseWindow } from "../../src/update/settings.js";
import { isNewer, isVersion, parseReleaseComment, releaseComment } from "../../src/update/version.js";
import { generateKeyPair, openSecretKey, sign } from "../../src/wire/minisign-secret.js";
import { CLI, capture, scratch } from "../support/agent.js";
import { TestBroker } from "../support/nats.js";
import { first, migrating, site } from "./site.js";

it("orders versions, and reads comments and windows", () => {
  const rising = ["0.9.0", "0.10.0-2", "0.10.0-10", "0.10.0-rc", "0.10.0-rc.2", "0.10.0-rc.10", "0.10.0", "1.0.0"];
  for (const [i, a] of rising.entries()) for (const [j, b] of rising.entries()) expect(isNewer(a, b)).toBe(i > j);
  const text = fc.stringMatching(/^\d\.\d\.\d[-./_a\d]{0,4}$/);
  const property = fc.property(text, (version) => {
    const read = () => parseReleaseComment(releaseComment(version)).version;
    if (isVersion(version)) expect(read()).toMatch(/^[^/_]+$/);
    else expect(read).toThrow(/names no version/);
  });
  fc.assert(property, { seed: 1 });
  const hours = (window) => [1, 2, 3, 4, 23].filter((hour) => isOpen(parseWindow(window), new Date(2030, 0, 1, hour)));
  expect([hours("02:00-04:00"), hours("23:00 - 02:00"), parseWindow("2-4")]).toEqual([[2, 3], [1, 23], undefined]);
});

it("names what is wrong with a release, a URL or the settings, and changes nothing", async () => {
  const { origin, agent, configure, slots, audited, job } = await site();
  const { pid } = await (await agent.start()).hostler.info();
  const tree = scratch();
  mkdirSync(join(tree, "dist"));
  writeFileSync(join(tree, "dist/hostler.cjs"), "");
  writeFileSync(join(tree, "package.json"), '{"version":"9.0.0"}');
  symlinkSync("dist", join(tree, "link"));
  const tar = (...args) => execFileSync("tar", ["-czC", tree, ...args], { stdio: "pipe" });
  const sound = tar("package.json", "dist");
  const offer = (name, { bytes = sound, signed = bytes, comment = releaseComment("9.0.0"), key, answer } = {}) => {
    origin.routes.set(name, answer ?? ((response) => response.end(bytes)));
    writeFileSync(join(origin.folder, `${name}.minisig`), sign(key ?? origin.secretKey, signed, comment));
    return `${origin.origin}/${name}`;
  };
  const to = (location) => ({ answer: (response) => response.writeHead(302, { location }).end() });
  const endless = (response) => {
    const more = () => response.write(Buffer.alloc(1 << 20));
    response.on("drain", more);
    more();
  };
  const elsewhere = origin.origin.replace("127.0.0.1", "localhost");
  const cases = [
    [offer("tampered", { bytes: tar("dist"), signed: sound }), /signature does not hold: it was altered/],
    [offer("stranger", { key: openSecretKey(generateKeyPair().secretKey) }), /signed by another key/],
    [offer("vague", { comment: "timestamp:1" }), /names no version and platform/],
    [offer("alien", { comment: releaseComment("9.0.0", "linux-s390x") }), /for the platform linux-s390x/],
    [offer("old", { comment: releaseComment("0.0.1") }), /0.0.1, which is not newer/],
    [offer("same", { comment: releaseComment(INSTALLED) }), /not newer/],
    [offer("mislabelled", { comment: releaseComment("9.0.1") }), /package.json is not that of 9.0.1/],
    [offer("linked", { bytes: tar(".") }), /link" is neither a file nor a folder/],
    [offer("climbing", { bytes: tar("-P", "--transform=s,^,../,", "package.json") }), /unusable: path contains '..'/],
    [offer("cut", { bytes: sound.subarray(0, 60) }), /unusable/],
    [offer("text", { bytes: Buffer.from("hello") }), /unusable/],
    [offer("moved", to("/old.minisig")), /it was altered/],
    [offer("away", to(`${elsewhere}/old`)), /redirect from .*away leads to https:..localhost/],
    [offer("round", to("/round")), /redirects more than 5 times/],
    [offer("huge", { answer: (r) => r.writeHead(200, { "content-length": 2 ** 40 }).write("x") }), /limit of 128 MiB/],
    [offer("endless", { answer: endless }), /limit of 128 MiB/],
    [`${origin.origin}/absent?token=secret`, /absent.minisig answered with HTTP status 404/],
    [`${origin.origin.replace("https", "http")}/old`, /only by HTTPS/],
    [`${elsewhere}/old`, /\[update\] origin/],
    ["nonsense", /is not a URL/],
    ["", /give the release's URL/],
  ];
  const begin = (url) => agent.hostler.rpc.updates.beginUpdate({ url });
  for (const [url, problem] of cases) await expect(begin(url), url).rejects.toThrow(problem);
  expect(await audited()).toEqual(cases.map(() => "socket  refused"));

  const url = offer("sound");
  const other = await agent.hostler.jobs.submit(...(await job({ url, version: "9.0.2" })));
  expect(other).toMatchObject({ state: "failed", result: expect.stringMatching(/9.0.2 was asked for/) });
  for (const [settings, problem] of [
    [{ ca_file: undefined }, /certificate.*ca_file/],
    [{ key: "RWnope" }, /key.*not a minisign public key/],
    [{ url: `${elsewhere}/x` }, /url.*must be on the origin/],
  ]) {
    configure(settings);
    await expect(begin(url)).rejects.toThrow(problem);
  }
  await expect.poll(slots).toEqual([]);
  expect(await agent.hostler.info()).toMatchObject({ pid, version: INSTALLED });
});

it("commits good releases and rolls bad ones back, under a terminal that carries on", async () => {
  const broker = await new TestBroker(scratch(), 7391).start();
  onTestFinished(() => broker.stop());
  const { origin, agent, configure, slots, status, audited, job } = await site({ agent: broker.agentSettings });
  const { hostler } = await agent.start();
  const sandbox = await hostler.create({ network: "none" });
  const command = `${process.execPath} ${CLI} shell ${sandbox.id}`;
  const terminal = capture(["script", "-qec", command, "/dev/null"], { env: agent.env, input: null });
  onTestFinished(() => void terminal.child.kill());
  let typed = 0;
  const type = () =>
    expect
      .poll(() => terminal.child.stdin.write(`echo "<$kept ${typed}>"\n`) && terminal.printed(), { interval: 100 })
      .toContain(`<yes ${++typed}>`);
  terminal.child.stdin.write("kept=yes\n");
  await type();
  const untilTrying = (version) => expect.poll(status).toMatchObject({ version, underWay: { state: "trying" } });
  const untilEnded = (version) => expect.poll(async () => (await status()).last?.version).toBe(version);

  configure({ url: origin.publish("9.0.0") });
  execFileSync("minisign", ["-Vqm", join(origin.folder, "9.0.0"), "-P", origin.publicKey]);
  expect(await agent.cli(["update"])).toMatchObject({ code: 0, stdout: `committed 9.0.0, in place of ${INSTALLED}\n` });
  await type();

  // It crashes after it has worked, and the old version can read that work. Its router outlives it.
  configure({ health_window: "1h" });
  const crashing = origin.publish("9.1.0");
  const relaunching = { status: "success", message: expect.stringMatching(/relaunching$/) };
  const askHub = () => broker.ask("host.cmd", { func: "update", url: crashing });
  expect(await askHub()).toEqual(relaunching);
  await untilTrying("9.1.0");
  expect((await agent.cli(["update", crashing])).stderr).toMatch(/another update is under way/);
  const newborn = await hostler.create({ network: "public" });
  process.kill((await hostler.info()).pid, "SIGKILL");
  await untilEnded("9.1.0");
  expect((await newborn.exec(["true"])).exitCode).toBe(0);
  await type();
  expect(await askHub()).toEqual({ status: "error", message: expect.stringMatching(/9.1.0 was rolled back on this/) });

  // It migrates the state, so it refuses what a rollback would forget.
  await hostler.rpc.state.apply({ text: `[[storage]]\nid = "spare"\npath = "${scratch()}"` });
  const shop = { id: "shop", image: "minimal", args: ["sleep", "1d"], network: "none", state: "running" };
  configure({ health_window: "1h" }, { instance: [shop] });
  await hostler.instances.reload();
  await expect.poll(async () => (await hostler.instances.get("shop")).info.state).toBe("running");
  await (await hostler.get("shop")).exec("echo kept > /own");
  configure({ health_window: "1h" }, { instance: [{ ...shop, memory: "256m" }] });
  const migration = agent.cli(["update", origin.publish("9.2.0", migrating)]);
  await untilTrying("9.2.0");
  const { host, state, backups } = hostler.rpc;
  for (const change of [
    () => hostler.create(),
    () => host.createToken({}),
    () => state.setTargetState({ target: "spare", state: "attached" }),
    () => backups.checkBackups({ storage: "spare" }),
    () => backups.recover({ storage: "spare" })[Symbol.asyncIterator]().next(),
  ])
    await expect(change()).rejects.toThrow(/has migrated the state and is on trial/);
  await type();
  expect(agent.log).toMatch(/"subject":"instance:shop".*is on trial/);
  process.kill((await hostler.info()).pid, "SIGKILL");
  expect(await migration).toMatchObject({
    code: 125,
    stderr: expect.stringMatching(/9.2.0 was rolled back to 9.0.0: it was killed by SIGKILL; the state is as it was/),
  });
  const remade = async () => {
    const machine = await hostler.get("shop");
    return [machine.info.limits.memoryMb, (await machine.exec("cat /own")).stdout];
  };
  await expect.poll(() => remade().catch(String)).toEqual([256, "kept\n"]);
  await (await hostler.instances.get("shop")).remove({ confirm: true });

  // It hangs, and came by a signed job.
  const hang = first("Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);");
  const signed = await job({ url: origin.publish("9.3.0", hang) });
  const hour = (later) => `${`${(new Date().getHours() + later) % 24}`.padStart(2, "0")}:00`;
  configure({ window: `${hour(2)}-${hour(3)}` });
  await expect(hostler.jobs.submit(...signed)).rejects.toThrow(/the update window is/);
  configure({ window: `${hour(0)}-${hour(2)}`, health_timeout: "1s" });
  const file = join(scratch(), "job");
  for (const [index, suffix] of ["", ".minisig"].entries()) writeFileSync(file + suffix, signed[index]);
  expect((await agent.cli(["job", "submit", file])).stdout).toMatch(/failed: 9.3.0 was rolled back: gave up waiting/);
  expect(await hostler.jobs.submit(...signed)).toMatchObject({ state: "failed", repeated: true });
  await type();

  terminal.child.stdin.write("exit 7\n");
  expect((await terminal).code).toBe(7);
  await expect.poll(slots).toEqual(["9.0.0", "9.1.0"]);
  expect((await agent.cli(["update", "status"])).stdout).toMatch(
    /^running 9.0.0, from the slot .*\n.*9.3.0 was rolled/,
  );
  expect((await audited()).filter((line) => !line.endsWith("refused"))).toEqual([
    ...["socket 9.0.0 staged", "warden 9.0.0 committed", "nats 9.1.0 staged", "warden 9.1.0 rolled back"],
    ...["socket 9.2.0 staged", "warden 9.2.0 rolled back", "job 9.3.0 staged", "warden 9.3.0 rolled back"],
  ]);
  expect((await hostler.jobs.audit()).problem).toBe("");
});
