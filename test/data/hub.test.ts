// A stolen hub: it has the broker and a token for the TCP listener, but not the operator's key.
import fc from "fast-check";
import { Hostler } from "hostler";
import { stringify } from "smol-toml";
import { describe, expect, it, onTestFinished } from "vitest";
import { until } from "../../src/wire/deadline.js";
import { limits } from "../../src/wire/limits.js";
import { TestBroker } from "../support/nats.js";
import { GUEST, ownSite, sharedSite, signed } from "../support/site.js";

async function remoteOf(site) {
  const { token } = await site.hostler.rpc.host.createToken({});
  const hub = new Hostler({ url: `http://${(await site.hostler.info()).listen}`, token });
  onTestFinished(() => hub.close());
  return hub;
}

const CLOUD = { id: "cloud", type: "s3", url: "https://127.0.0.1:1/bucket", state: "disconnected" };
const APP = {
  id: "app",
  ...GUEST,
  state: "running",
  volumes: ["app:/data"],
  backup: { storage: "near", keep_last: 2 },
};
const state = (instance, more = {}) => stringify({ instance, ...more });

const one = (...values) => fc.constantFrom(...values);
const names = one("app", "app-previous", "minimal", "near", "other");
const edit = one(
  ...[
    {},
    { label: "x" },
    { state: "stopped" },
    { memory: "64m" },
    { disk: "16m" },
    { driver: "vm" },
    { image: "host" },
  ],
  ...[
    { args: ["sh", "-c", "rm -rf /data/* /own"] },
    { env: { A: "b" } },
    { volumes: [] },
    { volumes: ["other:/data"] },
  ],
  ...[
    { health: "rm /data/*" },
    { schedule: [{ every: "1s", console: "x" }] },
    { golden: "app" },
    { scratch: true },
    { guest_api: true },
  ],
  ...[
    { keep_last: 1 },
    { keep_last: 2, every: "1s" },
    { keep_last: 2, exclude: ["file"] },
    { keep_last: 2, before: "rm /data/*" },
    { keep_last: 9 },
  ].map((policy) => ({ backup: { storage: "near", ...policy } })),
  { backup: [APP.backup, { storage: "far", every: "1s", keep_last: 1 }] },
  { id: "thief", args: ["sh", "-c", "rm -rf /data/*"] },
  {
    id: "thief",
    image: undefined,
    network: undefined,
    volumes: undefined,
    executable: "rm",
    args: ["-rf", "near", "home/volumes"],
    root: "ROOT",
  },
);
const targets = (site) =>
  one(
    [],
    [CLOUD],
    ...[
      { state: "decommissioned" },
      { policy: { every: "1s", keep_last: 1 } },
      { path: "/nowhere" },
      { id: "alias" },
    ].map((change) => [{ ...site.storage.get("near"), ...change }]),
  );

/** Each is a name for the failure's report, and what to send. */
function messages(site, hub, broker) {
  const { rpc } = hub;
  const send = (name, arbitrary, work) =>
    arbitrary.map((value) => [`${name} ${JSON.stringify(value)}`, () => work(value)]);
  const desired = fc.tuple(fc.array(edit, { maxLength: 2 }), targets(site), fc.boolean());
  return fc.oneof(
    {
      weight: 8,
      arbitrary: send("apply", desired, ([edits, storage, listed]) => {
        const table = JSON.parse(JSON.stringify(Object.assign({ ...APP }, ...edits)).replace("ROOT", site.agent.root));
        return hub.apply(state(listed || edits.length > 0 ? [table] : [], { storage }), {
          confirm: true,
          file: `${site.agent.home}/hostler.toml`,
        });
      }),
    },
    send("nats", one("stop", "start", "restart", "backup", "steam_update", "console"), (func) =>
      broker.ask("app.cmd", { func, command: "x" }),
    ),
    send("files", one("/data/file", "/own"), (path) => broker.ask("app.files.cmd", { op: "delete", path })),
    send("exec", one("rm -rf /data/* /own"), async (line) => (await hub.get("app")).exec(line)),
    send("file", one("/data/file"), (path) => rpc.files.remove({ sandbox: "app", path })),
    send("mount", names, (source) =>
      hub
        .create({ network: "none", mounts: [{ source, target: "/v" }] })
        .then((box) => box.exec("rm -rf /v/*").finally(() => box.destroy())),
    ),
    send(
      "remove",
      fc.tuple(one("destroy", "volume", "instance", "template", "image", "target"), names),
      ([kind, name]) =>
        ({
          destroy: () => rpc.sandboxes.destroy({ sandbox: name }),
          volume: () => rpc.storage.removeVolume({ name }),
          instance: () => rpc.instances.removeInstance({ instance: name, confirmed: true, volumes: true }),
          template: () => rpc.sandboxes.deleteTemplate({ name }),
          image: () => rpc.storage.removeImage({ name }),
          target: () => rpc.state.removeTarget({ target: name, confirmed: true }),
        })[kind](),
    ),
    send("confirm", one("restore", "approve", "detach", "forget", "force", "rollback"), async (kind) =>
      ({
        restore: () => hub.backups.restore("app", { confirm: true }),
        approve: () => hub.jobs.approve("app", { confirm: true }),
        detach: () => hub.storage.setState("near", "disconnected", { confirm: true }),
        forget: async () => hub.backups.remove((await hub.backups.list()).backups.at(-1).id, { confirm: true }),
        force: () => hub.backups.create("app", { force: true }),
        rollback: () => rpc.sandboxes.rollback({ sandbox: "app", template: "empty" }),
      })[kind](),
    ),
    send("job", one("destroy", "restore"), async (operation) =>
      hub.jobs.submit(await hub.jobs.draft(operation, "app"), signed("another")[1]),
    ),
  );
}

describe.each([
  ["operate", 7350],
  ["full", 7351],
])("at %s", (access, port) => {
  it("no sequence of unsigned messages loses what the level protects", async () => {
    const settings = { remote_access: access, listen: "127.0.0.1:0", ...new TestBroker("", port).agentSettings };
    const site = await ownSite({ settings });
    const broker = await new TestBroker(site.agent.root, port).start();
    onTestFinished(() => broker.stop());
    const hub = await remoteOf(site);
    await site.apply();
    await (await site.agent.sandbox({ network: "none" })).snapshot("empty");
    expect((await hub.apply(state([APP]))).steps).toMatchObject([{ action: "create", held: false, failure: "" }]);
    await site.sh("app", "echo old > /data/file");
    const backups = new Set([
      await site.backUp("app"),
      await site.backUp("app", { storage: "far" }),
      await site.backUp("app"),
    ]);
    await site.sh("app", "echo precious > /data/file; echo precious > /own");
    await until({ ms: 30_000, waitingFor: "the agent to join" }, () => broker.on("host.heartbeat").length > 0);

    const seed = Number(process.env.HOSTLER_TEST_SEED ?? 6);
    const sent = [];
    for (const [name, send] of fc.sample(messages(site, hub, broker), { seed, numRuns: 150 })) {
      sent.push(name);
      const reply = await send().catch((error) => void expect(error.code, name).not.toBe("internal_error"));
      for (const { id } of reply?.backups ?? []) backups.add(id);
    }
    expect(
      (await site.backups("app")).map(({ id }) => id),
      sent.join("\n"),
    ).toEqual(expect.arrayContaining([...backups]));
    await hub.apply(state([APP]));
    await (await site.hostler.instances.get("app")).restart();
    if (access === "operate")
      expect(await site.sh("app", "cat /data/file /own"), sent.join("\n")).toBe("precious\nprecious\n");
    expect((await site.hostler.instances.list()).map(({ id }) => id)).toEqual(["app"]);
  });
});

it("holds a change of the hub's until the operator signs that very one", async () => {
  const site = await ownSite({ settings: { listen: "127.0.0.1:0" } });
  const hub = await remoteOf(site);
  const app = (word) => state([{ id: "app", ...GUEST, env: { WORD: word }, args: ["sleep", word] }]);
  await hub.apply(app("1d"));
  expect((await hub.apply(app("2d"))).steps).toMatchObject([{ held: true, changes: ['args = ["sleep","2d"]', "env"] }]);
  const approval = signed(await hub.jobs.draft("approve", "app"));
  await hub.apply(app("3d"));
  await expect(hub.jobs.submit(...approval)).rejects.toThrow(/not that of what is held/);
  await hub.apply(app("2d"));
  expect(await hub.jobs.submit(...approval)).toMatchObject({ state: "succeeded" });
  expect([(await hub.apply(app("2d"))).steps, await hub.jobs.held()]).toEqual([[], []]);

  site.write("near/hostler-volumes/films/volume.json", "");
  await site.apply();
  const base = { id: "app", ...GUEST, env: { WORD: "2d" }, args: ["sleep", "2d"] };
  const share = { id: "share", type: "nfs", durable_id: "127.0.0.1:/export" };
  for (const [wanted, reasons] of [
    [state([{ ...base, backup: { storage: "near" } }]), []],
    [
      state([{ ...base, backup: { storage: "near", exclude: ["*.db"] } }]),
      ["it changes how the instance is backed up"],
    ],
    [state([{ ...base, backup: { storage: "near", cron: "0 * * * *" } }]), []],
    ...[{ every: "59m" }, { cron: "0,30 4 1 1 *" }, { test_every: "1m" }].flatMap((policy) => {
      const backup = { storage: "near", ...policy };
      const wanted = [[{ ...base, backup }], [base, { id: "eager", ...GUEST, backup }]];
      return wanted.map((each) => [state(each), ["it backs up or tests more often than hourly"]]);
    }),
    [state([base], { storage: [share] }), ["it is mounted on the host"]],
    [
      state([base, { id: "heir", ...GUEST, volumes: [{ source: "films", target: "/f", storage: "near" }] }]),
      ["it attaches a volume that is not its own"],
    ],
  ])
    expect((await hub.apply(wanted, { dryRun: true })).steps).toMatchObject([{ reasons }]);

  // The owner's word for a change of their own does not let the hub's through.
  await hub.apply(app("4d"));
  site.instances.set("app", { ...base, driver: "vm" });
  await site.apply();
  await expect(site.hostler.jobs.approve("app", { confirm: true })).rejects.toThrow(/from apply.*from hub/);
  await hub.apply(app("2d"));

  // Its own sandboxes are all that it can reach into.
  const [own, owners] = [await hub.create({ network: "none" }), await site.agent.sandbox({ network: "none" })];
  expect((await own.exec("echo hi")).stdout).toBe("hi\n");
  await expect((await hub.get(owners.id)).exec("true")).rejects.toThrow(/needs remote_access = "full"/);
  await expect((await hub.get(owners.id)).destroy()).rejects.toMatchObject({ code: "forbidden" });

  // What a job has destroyed does not come back because the hub still lists it.
  await site.job("destroy", "app");
  expect((await hub.apply(app("2d"))).steps).toEqual([]);

  site.agent.configure('[agent]\nlisten = "127.0.0.1:0"\nremote_access = "observe"');
  expect((await site.hostler.instances.reload()).needsRestart).toEqual(["operator_key", "remote_access"]);
  await site.agent.restart();
  const observer = await remoteOf(site);
  expect(await observer.list()).toHaveLength(2);
  for (const change of [
    () => observer.create(),
    () => observer.apply(app("1d")),
    async () => (await observer.get(own.id)).exec("true"),
  ])
    await expect(change()).rejects.toThrow(/needs remote_access = "operate"/);
});

describe("what is the owner's", () => {
  const site = sharedSite({ settings: { listen: "127.0.0.1:0" } });
  const needsFull = /needs remote_access = "full"/;
  const mounting = (source, readOnly) => ({ network: "none", mounts: [{ source, target: "/v", readOnly }] });

  it("can be used at operate, and not changed", async () => {
    const [hub, owner] = [await remoteOf(site), site.hostler];
    for (const [client, name] of [
      [owner, "owners"],
      [hub, "hubs"],
    ]) {
      await using box = await client.create(mounting(name, false));
      await box.exec("echo kept > /v/file");
      await box.snapshot(name);
      await client.images.build(`${name}-image`, { run: [] });
    }
    await using reader = await hub.create({ ...mounting("owners", true), template: "owners" });
    expect((await reader.exec("cat /v/file")).stdout).toBe("kept\n");
    const changes = (name) => [
      async () => (await hub.create(mounting(name, false))).destroy(),
      () => reader.snapshot(name, { replace: true }),
      () => hub.images.build(`${name}-image`, { run: [] }),
      () => hub.rpc.storage.removeVolume({ name }),
      () => hub.rpc.sandboxes.deleteTemplate({ name }),
      () => hub.images.remove(`${name}-image`),
    ];
    for (const change of changes("owners")) await expect(change()).rejects.toThrow(needsFull);
    for (const change of changes("hubs")) await change();
  });

  it("is not read through a held change, an old disk or a namesake's restore test", async () => {
    const hub = await remoteOf(site);
    const shop = { ...GUEST, volumes: ["shop:/data"] };
    await site.declare("shop", shop);
    await site.backUp("shop");
    site.instances.set("shop", { ...site.instances.get("shop"), volumes: [], args: ["sleep", "hunter2"] });
    await site.apply();
    expect(JSON.parse(await hub.jobs.draft("approve", "shop")).arguments.summary).toBe("update instance shop");

    await (await site.agent.sandbox({ id: "cart", network: "none" })).snapshot("cart-previous");
    await using own = await hub.create({ network: "none" });
    await expect(hub.create({ template: "cart-previous" })).rejects.toThrow(needsFull);
    await expect(own.rollback("cart-previous")).rejects.toThrow(needsFull);
    await own.rollback((await own.snapshot(`${own.id}-previous`)).name);

    await site.job("destroy", "shop");
    site.instances.delete("shop");
    await hub.apply(state([{ id: "shop", ...GUEST, volumes: ["heir:/data"], health: "ls /data; exit 1" }]));
    const test = () => hub.backups.test("shop");
    for (let asked = 0; asked < limits.requestedTestsPerHour; asked++)
      await expect(test()).rejects.toThrow(/has no backup/);
    await expect(test()).rejects.toThrow(/at most 3 restore tests/);
  });

  it("is signed away only by one who can see the whole change", async () => {
    const hub = await remoteOf(site);
    const summaryWith = async (padding) => {
      await hub.apply(state([{ id: "padded", ...GUEST, args: ["x".repeat(padding), "harm"], root: site.at("root") }]));
      expect((await hub.jobs.held()).find(({ id }) => id === "padded").changes.join()).toMatch(/x","harm"/);
      return JSON.parse(await hub.jobs.draft("approve", "padded")).arguments.summary;
    };
    expect(await summaryWith(1000)).toMatch(/x","harm"/);
    expect(await summaryWith(100_000)).toMatch(/AND \d+ MORE CHARACTERS/);
  });
});

it("changes neither an instance's user nor its disk through the calls for sandboxes, even at full", async () => {
  const site = await ownSite({ settings: { listen: "127.0.0.1:0", remote_access: "full" } });
  const { token } = await site.hostler.rpc.host.createToken({});
  const resume = (more) =>
    fetch(`http://${listen}/hostagent.v1.HostAgentService/ResumeSandbox`, {
      method: "POST",
      headers: { authorization: `Bearer ${token}`, "content-type": "application/json" },
      body: JSON.stringify({ sandboxId: "app", ...more }),
    }).then(({ status }) => status);
  const { listen } = await site.hostler.info();
  await site.declare("app", GUEST);
  const changes = [{ defaultUser: "1" }, { defaultEnv: { LD_PRELOAD: "/x" } }, {}];
  expect(await Promise.all(changes.map(resume))).toEqual([403, 403, 200]);
  const app = await (await remoteOf(site)).get("app");
  for (const value of [null, "other"])
    await expect(app.update({ labels: { "hostler.image": value } })).rejects.toThrow(/is an instance/);
});
