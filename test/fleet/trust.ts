// What a host can do to the fleet, what the hub can do to a host, and how a lost host is replaced.

import { createHmac, randomBytes } from "node:crypto";
import { readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { connect } from "@nats-io/transport-node";
import { stringify } from "smol-toml";
import { describe, expect, it, onTestFinished } from "vitest";
import { Switchboard } from "../../src/hub/broker/switchboard.js";
import { openDatabase, setting } from "../../src/hub/store/database.js";
import { all } from "../support/agent.js";
import { testBudget } from "../support/budget.js";
import { GUEST, SERVER } from "../support/site.js";
import { clearsUp, OFFLINE } from "./service.js";

const POLL = {
  ...{
    format: 1,
    heartbeatSeconds: 60,
    remoteAccess: "observe",
    drivers: [],
    roomMb: 0,
    short: true,
    inventoryDigest: "x",
  },
  ...{ events: [], desired: { revision: 0, problem: "" }, jobs: [] },
};

export function trustSuite(fleet) {
  async function stolenDatabase() {
    const database = await openDatabase(fleet.postgres?.url ?? join(fleet.home, "hub/hub.db"), console);
    onTestFinished(() => database.destroy());
    return database;
  }

  async function logIn(user, pass) {
    const tls = fleet.broker ? undefined : { caFile: join(fleet.home, "hub/ca.pem") };
    const connection = await connect({
      servers: `localhost:${fleet.natsPort}`,
      user,
      pass,
      tls,
      reconnect: false,
      inboxPrefix: `corrosion.${user}.reply`,
    });
    onTestFinished(() => connection.close());
    return connection;
  }

  /** A host that is whatever the test makes it. */
  async function enrol(name) {
    const { token } = await fleet.hostler.rpc.host.createToken({ role: "join" });
    const { license, password } = await fleet.client(token).rpc.join.enrol({ name });
    let connection;
    await expect.poll(async () => (connection = await logIn(license, password))).toBeTruthy();
    const poll = async (payload) =>
      (
        await connection.request(
          `corrosion.${license}.host.sync`,
          typeof payload === "string" ? payload : JSON.stringify(payload),
          { timeout: 30_000 },
        )
      ).json();
    return { license, password, connection, poll };
  }

  describe("trust", () => {
    clearsUp(fleet);

    it("a join token lets one host in, once and in time, and does nothing else", async () => {
      const make = async (terms) =>
        fleet.client((await fleet.hostler.rpc.host.createToken({ role: "join", ...terms })).token);
      const [brief, once] = [await make({ expiresInSec: 1 }), await make()];
      await expect(once.list()).rejects.toMatchObject({ code: "unauthenticated" });
      await expect(fleet.hostler.rpc.join.enrol({ name: "x" })).rejects.toMatchObject({ code: "unauthenticated" });
      const results = await Promise.allSettled([1, 2, 3].map(() => once.rpc.join.enrol({ name: "alpha" })));
      expect(results.map(({ reason }) => reason?.code ?? "in").sort()).toEqual([
        "in",
        "unauthenticated",
        "unauthenticated",
      ]);
      const { license, password } = results.find(({ value }) => value).value;
      expect(password).toBe(
        createHmac("sha256", await setting(await stolenDatabase(), "secret"))
          .update(license)
          .digest("hex"),
      );
      expect(await fleet.hostler.fleet.host(license)).toMatchObject({
        state: "joining",
        name: expect.stringMatching(/^alpha-\w+$/),
      });
      await fleet.hostler.fleet.remove(license);
      await expect.poll(() => brief.rpc.join.getInvitation({}).catch(({ code }) => code)).toBe("unauthenticated");
    });

    it("a host can use no other's subjects, nor make the hub do so, nor take over a sandbox; removed, it is cut off", async () => {
      const [alpha] = fleet.hosts;
      const sandbox = await alpha.remote.create({ name: "victim", ...OFFLINE });
      const { license, password, connection, poll } = await enrol("rogue");
      for (const subject of [
        `corrosion.${alpha.id}.>`,
        "corrosion.*.host.sync",
        "_INBOX.>",
        "hostler.events.default",
        ">",
      ])
        expect(`${await connection.subscribe(subject).closed}`).toMatch(/Permissions Violation for Subscription/);
      for (const subject of [`corrosion.${alpha.id}.host.cmd`, "$SYS.REQ.ACCOUNT.PING.CONNZ"])
        await expect(connection.request(subject, '{"func":"ping"}', { timeout: 30_000 })).rejects.toThrow(
          /Permissions Violation for Publish/,
        );

      const hub = await logIn(
        "hostler-hub",
        createHmac("sha256", await setting(await stolenDatabase(), "secret"))
          .update("hostler-hub")
          .digest("hex"),
      );
      const deputy = hub.subscribe(`corrosion.${alpha.id}.host.going_offline`);
      await hub.flush();
      connection.publish(`corrosion.${license}.host.sync`, JSON.stringify(POLL), {
        reply: `corrosion.${alpha.id}.host.going_offline`,
      });
      for (const junk of [
        "",
        "null",
        "[".repeat(10_000),
        `${randomBytes(99)}`,
        { ...POLL, roomMb: "x" },
        { ...POLL, report: { cpu: 1 } },
      ])
        expect(await poll(junk)).toMatchObject({
          status: "error",
          message: expect.stringMatching(/JSON|not understood|nests more than 64/),
        });
      const claim = {
        kind: "sandbox",
        team: "",
        status: "running\0",
        driver: "\ud800",
        image: "<b>",
        createdAt: 0,
        cpus: 0,
        memoryMb: 0,
      };
      const workloads = [
        { ...claim, id: sandbox.id, name: "" },
        { ...claim, id: "other", name: "victim" },
        { ...claim, id: "victim", name: "" },
      ];
      expect(await poll({ ...POLL, inventory: { workloads, assets: [] } })).toMatchObject({
        format: 1,
        inventoryDigest: "x",
      });
      expect(deputy.getReceived()).toBe(0);
      const late = await fleet.hostler.create({ id: "newer", ...OFFLINE });
      expect(
        await poll({
          ...POLL,
          inventory: { workloads: [...workloads.slice(0, 1), { ...claim, id: "other", name: "newer" }], assets: [] },
        }),
      ).toMatchObject({ format: 1 });
      expect((await fleet.hostler.get("newer")).info.host).toBe(late.info.host);

      const pipes = connection.subscribe(`corrosion.${license}.host.pipe.*`, { max: 1 });
      await connection.flush();
      const asked = fleet
        .client(fleet.token, { host: "rogue" })
        .info()
        .catch(({ message }) => message);
      const [{ reply }] = await all(pipes);
      connection.publish(reply.replace(/\d+$/, "1".repeat(3000)), "x");
      for (const number of [0, 1]) connection.publish(reply, Uint8Array.of(1, 0, 0, 0, number));
      expect(await asked).toMatch(/sent nonsense/);

      const report = await alpha.hostler.report();
      for (const round of [1, 2, 3, 4]) {
        const instances = Array.from({ length: 200 }, (_, index) => ({ id: `${round}-${index}`, crashLoop: true }));
        await poll({ ...POLL, report: { ...report, instances, storage: [], backups: [] } });
      }
      expect(await fleet.hostler.fleet.alerts({ host: "rogue", count: 1000 })).toHaveLength(600);
      for (const reference of [sandbox.id, "victim"])
        expect((await fleet.hostler.get(reference)).info.host).toBe(alpha.id);

      await fleet.cli(["host", "rm", "rogue"]);
      await connection.closed();
      await expect(logIn(license, password)).rejects.toThrow(/Authorization Violation/i);
      expect(await all(fleet.hostler.fleet.workloads())).not.toContainEqual(expect.objectContaining({ host: license }));
    });

    it("the hub's database and its login at the broker destroy no data and no backup", async () => {
      const [, , gamma] = fleet.hosts;
      const vault = {
        id: "vault",
        ...GUEST,
        state: "running",
        volumes: ["vault:/data"],
        backup: { storage: "near", keep_last: 5 },
      };
      await gamma.declare("files", SERVER);
      expect((await gamma.remote.apply(stringify({ instance: [vault] }))).steps).toMatchObject([
        { id: "vault", held: false, failure: "" },
      ]);
      await gamma.sh("vault", "echo precious > /data/file");
      const backup = await gamma.backUp("vault");
      const before = [gamma.tree("near"), gamma.tree("files")];

      const database = await stolenDatabase();
      const stored = JSON.stringify([
        await database.selectFrom("hosts").selectAll().execute(),
        await database.selectFrom("tokens").selectAll().execute(),
      ]);
      const { password: backupKey } = JSON.parse(readFileSync(join(gamma.agent.home, "backup/keys.json"), "utf8"))
        .keys[0];
      for (const secret of [fleet.token.slice(4, 52), backupKey]) expect(stored).not.toContain(secret);
      const board = new Switchboard(testBudget());
      board.attach(
        await logIn(
          "hostler-hub",
          createHmac("sha256", await setting(database, "secret"))
            .update("hostler-hub")
            .digest("hex"),
        ),
      );
      const host = { id: gamma.id, name: "gamma", team: "default", state: "online" };
      const on = (service) => board.client(host, "default", service);
      const draft = await on("jobs").draftJob({ operation: "destroy", target: "vault" });
      const job = JSON.stringify({
        ...{ operation: "destroy", target: "vault", nonce: "12345678", expires: "2099-01-01T00:00:00Z" },
        host: draft.host,
        incarnation: draft.incarnation,
      });
      const attempts = [
        () => on("instances").removeInstance({ instance: "vault", confirmed: true, volumes: true }),
        () => on("backups").removeBackup({ backup, confirmed: true }),
        () => all(on("backups").restore({ instance: "vault", confirmed: true })),
        () => on("backups").getBackupKey({ storage: "near" }),
        () => on("sandboxes").destroy({ sandbox: "vault" }),
        () => on("sandboxes").create({ mounts: [{ source: "vault", target: "/data" }] }),
        () => on("sandboxes").create({ mounts: [{ source: gamma.at("near"), target: "/data" }] }),
        () => on("storage").removeVolume({ name: "vault" }),
        () => on("processes").exec({ sandbox: "vault", command: { cmd: "rm", args: ["/data/file"] } }),
        () => on("files").remove({ sandbox: "files", path: "world" }),
        () => on("state").removeTarget({ target: "near", confirmed: true }),
        () => on("host").setMembership({}),
        () => on("jobs").submitJob({ job: Buffer.from(job), signature: "" }),
      ];
      for (const attempt of attempts)
        await expect(attempt()).rejects.toMatchObject({ code: expect.stringMatching(/forbidden|invalid_request/) });

      await database
        .insertInto("jobs")
        .values({ host: gamma.id, nonce: "12345678", job: btoa(job), signature: "", queued_at: Date.now() })
        .execute();
      for (const instance of [
        [],
        [{ ...vault, args: ["rm", "/data/file"], backup: { storage: "near", keep_last: 1 } }],
      ]) {
        await database
          .updateTable("hosts")
          .set((row) => ({ desired: stringify({ instance }), desired_revision: row("desired_revision", "+", 1) }))
          .where("id", "=", gamma.id)
          .execute();
        await board.nudge(host);
        await expect
          .poll(async () => (await gamma.remote.jobs.held()).map(({ action }) => action))
          .toEqual([instance.length ? "update" : "remove"]);
      }
      await expect.poll(async () => (await gamma.remote.jobs.list()).map(({ state }) => state)).toEqual(["refused"]);
      expect(await gamma.sh("vault", "cat /data/file")).toBe("precious\n");
      expect([gamma.tree("near"), gamma.tree("files")]).toEqual(before);
      await gamma.remote.apply(stringify({ instance: [vault] }));
      await gamma.backUp("files");
    });

    it("a replacement gets a lost host's identity, storage and instances, and the lost one is shut out", async () => {
      const [, , gamma] = fleet.hosts;
      const code = await gamma.hostler.backups.recoveryCode({ renew: true });
      const database = await stolenDatabase();
      const { escrow } = JSON.parse(readFileSync(join(gamma.agent.home, "backup/keys.json"), "utf8")).keys[0];
      await expect
        .poll(
          async () =>
            (await database.selectFrom("hosts").select("escrow").where("id", "=", gamma.id).executeTakeFirst()).escrow,
        )
        .toContain(escrow.wrapped);
      await gamma.backUp("vault");
      const heir = await fleet.machine("heir", { agent: { operator_key: undefined } });
      await heir.agent.start();
      const token = await fleet.newToken("--join", "--restore", "gamma");
      const restore = (recoveryCode) => heir.join(token, ["--restore"], { HOSTLER_RECOVERY_CODE: recoveryCode });
      expect((await restore(code)).stderr).toMatch(/"gamma" may still be running/);

      await (await gamma.hostler.instances.get("files")).stop({ force: true });
      await gamma.agent.kill("SIGTERM");
      await fleet.untilState(gamma, "offline");
      rmSync(gamma.at("files"), { recursive: true });
      expect((await heir.join(token)).stderr).toMatch(/add --restore/);
      const input = `${token}\r\n0000-0000-0000-0000-0000-0000-0000\r\n`;
      const piped = await heir.join("-", ["--restore"], {}, input);
      expect(piped.stderr).toMatch(/not the recovery code/);
      expect(await restore(code)).toMatchObject({ code: 0, stdout: `${gamma.id}\n` });
      expect(await heir.sh("vault", "cat /data/file")).toBe("precious\n");
      expect(gamma.read("files/world")).toBe("first\n");
      expect(readFileSync(join(heir.agent.home, "hostler.toml.recovered"), "utf8")).toBe(
        gamma.read("home/hostler.toml"),
      );
      expect((await gamma.remote.storage.list()).map(({ id, state }) => `${id} ${state}`)).toEqual([
        "near attached",
        "far attached",
      ]);
      await expect.poll(() => fleet.hostler.fleet.desiredState("gamma")).toMatchObject({ pending: false, problem: "" });
      expect(await gamma.remote.jobs.held()).toEqual([]);
      expect((await gamma.remote.info()).pid).toBe(heir.agent.process.pid);
      await expect(gamma.remote.rpc.files.remove({ sandbox: "vault", path: "/data/file" })).rejects.toThrow(
        /has "operate"/,
      );

      await gamma.agent.start();
      await expect.poll(() => gamma.agent.log).toMatch(/Authorization Violation/i);
      expect((await heir.agent.cli(["leave"])).code).toBe(0);
      await fleet.untilState(gamma, "offline");
    });
  });
}
