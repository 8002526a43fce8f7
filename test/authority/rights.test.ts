import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { Hostler } from "hostler";
import { expect, it, onTestFinished } from "vitest";
import { parseGreeting, TOKEN_RIGHTS } from "../../src/wire/rights.js";
import { all } from "../support/agent.js";
import { sharedFleet } from "../support/fleet.js";
import { GUEST } from "../support/site.js";
import { Answers } from "./answers.js";
import { attempt, CALLS, callerAt } from "./calls.js";
import { configuration, declared, FORBIDDEN, listening } from "./support.js";

const PORT = 7352;
const fleet = sharedFleet([["one", { agent: { remote_rights: TOKEN_RIGHTS, listen: `0.0.0.0:${PORT}` } }]]);

it("gives each right its calls on the token's workloads, and nothing of any other", { timeout: 900_000 }, async () => {
  const [host] = fleet.hosts;
  const { hostler: owner } = host;
  for (const id of ["mine", "secret"]) await host.declare(id, { ...GUEST, backup: undefined });
  await owner.rpc.sandboxes.create({ id: "secret-box", name: "secret-name", network: "none" });
  await host.backUp("secret", { storage: "near" });
  await expect.poll(async () => (await fleet.hostler.list()).length).toBe(1);
  const doors = [
    [owner, `http://${host.cable.far}:${PORT}`],
    [fleet.hostler, fleet.url()],
  ];
  const restart = async () => {
    const mine = await owner.instances.get("mine");
    if (mine.info.state !== "running") await mine.start();
  };

  const answers = new Answers(TOKEN_RIGHTS);
  for (const [issuer, url] of doors) {
    for (const right of TOKEN_RIGHTS) {
      const caller = callerAt(url, await issuer.tokens.create({ only: ["mine"], can: [right] }));
      for (const [name, call] of Object.entries(CALLS)) {
        if (name.startsWith("fleet.") && issuer === owner) continue;
        const ask = (id) => attempt(caller, name, call.request(id), call);
        if (call.targets[0] !== "" && right === "exec") {
          const absent = await ask("absent");
          for (const id of ["secret", "secret-name"])
            expect((await ask(id))?.message.replace(id, "absent"), name).toBe(absent?.message);
        }
        const failure = await ask("mine");
        expect(failure?.message ?? "", name).not.toContain("secret-");
        answers.add(name, right, answers.letterFor(failure));
        if (call.alters && !failure) await restart();
      }
      const headers = caller.endpoint.headers;
      const status = async (path, more) =>
        (await fetch(url.replace("https", "http") + path, { headers: { ...headers, ...more } })).status;
      expect(await status("/proxy/secret/80/")).toBe(await status("/proxy/absent/80/"));
      expect((await status("/proxy/mine/80/")) === 403).toBe(right !== "exec");
      expect(await status("/metrics")).not.toBe(200);
      expect(await status("/v2/sandboxes", { "x-api-key": headers.authorization.slice("Bearer ".length) })).toBe(401);
    }

    const friend = new Hostler({
      url,
      token: await issuer.tokens.create({ only: ["mine"], can: ["backups", "power"] }),
    });
    onTestFinished(() => friend.close());
    const events = friend.events();
    expect((await events.next()).value.type).toBe("watching");
    await (await owner.instances.get("secret")).restart();
    await owner.volumes.create("mine");
    await owner.volumes.remove("mine");
    await (await friend.instances.get("mine")).stop({ force: true });
    for await (const { type, subject } of events) {
      expect([subject, type]).toEqual(["mine", expect.stringMatching(/^(instance|sandbox)\./)]);
      if (type === "instance.stopped") break;
    }
    await restart();
    expect(await friend.list()).toEqual([]);
    expect((await friend.instances.list()).map(({ id }) => id)).toEqual(["mine"]);
    expect((await friend.backups.list()).backups.filter(({ instance }) => instance !== "mine")).toEqual([]);
    expect((await issuer.tokens.list()).filter(({ can }) => can.length === 2)).toMatchObject([
      { only: ["mine"], can: ["backups", "power"] },
    ]);
  }
  const introduction =
    "The answers to a token with one right on an instance in a container: at an agent, and then at a hub.";
  await expect(answers.print(introduction)).toMatchFileSnapshot("rights.txt");
});

it("makes such a token from the command line, for a sandbox by its name, and refuses a bad one", async () => {
  const { agent, owner, url } = await listening({});
  const { id } = await agent.sandbox({ name: "box", network: "none" });
  await agent.sandbox({ network: "none" });
  const create = (...flags) => agent.cli(["token", "create", ...flags]);
  const token = (await create("--only", "box", "--can", "files-read,power")).stdout.trim();
  const asFriend = (...args) => agent.cli(args, { env: { HOSTLER_URL: url, HOSTLER_TOKEN: token } });
  expect((await asFriend("ls", "-q")).stdout).toBe(`${id}\n`);
  expect((await asFriend("exec", "box", "true")).stderr).toMatch(/needs the right "exec"/);
  expect((await agent.cli(["token", "ls"])).stdout).toMatch(new RegExp(`${id} +files-read,power`));

  for (const [flags, problem] of [
    [["--can", "view"], /name them with --only/],
    [["--only", "nothing"], /there is no sandbox "nothing"/],
    [["--only", "box", "--can", "fly"], /there is no right "fly"/],
    [["--only", "box", "--can", "image-update"], /remote_rights/],
  ])
    expect((await create(...flags)).stderr).toMatch(problem);
  await expect(owner.tokens.create({ only: [] })).rejects.toMatchObject({ code: "invalid_request" });

  await owner.tokens.revoke((await owner.tokens.list()).find(({ only }) => only.length > 0).id);
  expect((await asFriend("ls")).stderr).toMatch(/needs a bearer token/);
  expect(parseGreeting('{"team":""}').scope).toEqual({ only: [], can: [] });
});

it("adds remote_rights to a level, and gives no token more than that", async () => {
  const { agent, owner, remote, url } = await listening({
    remote_access: "operate",
    remote_rights: ["files-read", "console"],
  });
  const root = join(agent.root, "server");
  mkdirSync(root);
  await owner.apply(declared("server", { root, network: undefined, state: "running" }));
  const friend = new Hostler({ url, token: await owner.tokens.create({ only: ["server"], can: ["files"] }) });
  onTestFinished(() => friend.close());
  for (const { rpc } of [remote, friend]) {
    const manage = (request) => rpc.instances.manageFiles({ instance: "server", json: JSON.stringify(request) });
    expect(await manage({ op: "list" })).toMatchObject({ json: '{"entries":[]}' });
    await expect(manage({ op: "write", func: "list", path: "file", content: "" })).rejects.toMatchObject(FORBIDDEN);
    await expect(rpc.files.makeDirectory({ sandbox: "server", path: "folder" })).rejects.toMatchObject(FORBIDDEN);
  }
  await remote.rpc.instances.writeConsole({ instance: "server", command: "hello" });
  await expect(all(remote.rpc.instances.steamUpdate({ instance: "server" }))).rejects.toMatchObject(FORBIDDEN);
  const { checks } = await owner.rpc.host.diagnose({});
  expect(checks.find(({ name }) => name === "remote rights").detail).toMatch(
    /^with console, remote callers can run code/,
  );
});

it("lets the hub change a tag with image-update, and rolls a bad one back", async () => {
  const { agent, owner, remote } = await listening({ remote_access: "operate" });
  const build = (maker, name, script) => maker.images.build(name, { from: "minimal", cmd: ["sh", "-c", script] });
  for (const name of ["app:1", "app:2", "other:1"]) await build(owner, name, "exec sleep 1d");
  await build(owner, "app:bad", "exit 4");
  await build(remote, "app:forged", "exec sleep 1d");
  const app = (image, more) =>
    declared("app", { image, executable: undefined, args: undefined, state: "running", ...more });
  const isHeld = async (client, text) => (await client.apply(text, { dryRun: true })).steps[0].held;
  await remote.apply(app("app:1"));
  expect(await isHeld(remote, app("app:2"))).toBe(true);

  const { token } = await owner.rpc.host.createToken({});
  agent.configure(configuration({ remote_access: "operate", remote_rights: ["image-update"] }));
  await agent.restart("SIGTERM");
  const hub = new Hostler({ url: `http://${(await owner.info()).listen}`, token });
  onTestFinished(() => hub.close());
  for (const text of [
    app("other:1"),
    app("app:forged"),
    app("app:on-a-registry"),
    app("host"),
    app("app:2", { env: { A: "b" } }),
  ])
    expect(await isHeld(hub, text), text).toBe(true);

  const running = async () => (await owner.instances.get("app")).info;
  expect((await hub.apply(app("app:2"))).steps).toMatchObject([{ held: false, failure: "" }]);
  expect(await running()).toMatchObject({ image: "app:2", state: "running" });
  await hub.apply(app("app:bad"));
  expect(await running()).toMatchObject({ image: "app:2", state: "running", detail: expect.stringMatching(/app:bad/) });
});
