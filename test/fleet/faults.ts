// The hub, the broker and a host's network fail in turn.
import { execFileSync } from "node:child_process";
import { rmSync } from "node:fs";
import { stringify } from "smol-toml";
import { describe, expect, it, onTestFinished } from "vitest";
import { all } from "../support/agent.js";
import { GUEST, SERVER, signed } from "../support/site.js";
import { clearsUp, OFFLINE, WEB } from "./service.js";

export function faultSuite(fleet) {
  const alertsOf = ({ id }) =>
    fleet.alerts
      .filter(({ host }) => host === id)
      .map(({ type, state, subject }) => `${type} ${state} ${subject}`.trim());
  const everywhere = async () =>
    (await Promise.all(fleet.hosts.map(({ hostler }) => hostler.list()))).flat().map(({ info }) => info.name);
  const untilAllAnswer = () =>
    Promise.all(fleet.hosts.map(({ remote }) => expect.poll(() => remote.info(), { interval: 100 }).toBeTruthy()));

  /** Starts a create, and resolves when the host has made the sandbox but nobody has been told. */
  async function interruptedCreate(client, name, stall) {
    let stalled;
    const creating = client.create({ name, ...OFFLINE });
    creating.catch(() => {});
    const begun = () =>
      fleet.hosts.find(({ agent }) => agent.journal().some(({ operation }) => operation === "create"));
    await expect.poll(() => (stalled = begun()), { interval: 1 }).toBeTruthy();
    await stall(stalled);
    return { creating, host: stalled };
  }

  describe("faults", () => {
    clearsUp(fleet);

    it("the hub's death and the broker's stop no workload, and a create across either makes one sandbox", async () => {
      const [alpha] = fleet.hosts;
      const web = await alpha.remote.create({ name: "web", ports: ["8080:80"] });
      await web.exec(WEB);
      const serves = async () => expect((await alpha.network.http("http://127.0.0.1:8080/")).body).toBe("hello\n");

      const first = await interruptedCreate(fleet.hostler, "across-hub", () => fleet.hubs[0].kill());
      await serves();
      if (fleet.hubs[1]) {
        const other = fleet.client(fleet.token, { hub: 1 });
        expect((await (await other.get("web")).exec("echo still")).stdout).toBe("still\n");
        expect(await fleet.newToken()).toMatch(/^e2b_/);
      }
      await fleet.hubs[0].start();
      expect((await (await first.creating).exec("hostname")).stdout).toBe("across-hub\n");
      await untilAllAnswer();

      const second = await interruptedCreate(fleet.hostler, "across-broker", async () => {
        if (fleet.broker) return fleet.broker.kill();
        process.kill(Number(execFileSync("pgrep", ["-P", `${fleet.hubs[0].pid}`, "nats-server"])), "SIGKILL");
      });
      await serves();
      await fleet.broker?.start();
      expect((await (await second.creating).exec("hostname")).stdout).toBe("across-broker\n");
      await untilAllAnswer();
      expect((await everywhere()).sort()).toEqual(["across-broker", "across-hub", "web"]);
      expect(fleet.alerts).toEqual([]);
    });

    it("a host that is cut off is reported, keeps serving, and catches up on its return", async () => {
      const [alpha, beta, gamma] = fleet.hosts;
      await alpha.declare("shop", SERVER);
      await expect.poll(() => fleet.hostler.instances.list()).toHaveLength(1);
      const job = signed(await fleet.hostler.jobs.draft("force-backup", "shop"));
      const forged = [job[0].replace(/"nonce": "./, '"nonce": "!'), job[1]];
      const web = await alpha.remote.create({ name: "web", ports: ["8080:80"] });
      await web.exec(WEB);
      await fleet.hostler.fleet.update("alpha", { pollSeconds: 1 });
      const drain = (draining) =>
        Promise.all([beta, gamma].map(({ id }) => fleet.hostler.fleet.update(id, { draining })));
      await drain(true);
      fleet.webhookStatus = 500;

      const { creating } = await interruptedCreate(fleet.hostler, "across-cut", () => alpha.cut());
      await drain(false);
      await fleet.untilState(alpha, "missing");
      await expect.poll(() => fleet.hubs.some(({ log }) => log.includes("the webhook did not take"))).toBe(true);
      fleet.webhookStatus = 200;
      await expect.poll(() => alertsOf(alpha)).toEqual(["host.missing firing"]);
      expect((await alpha.network.http("http://127.0.0.1:8080/")).body).toBe("hello\n");
      await expect(web.exec("true")).rejects.toThrow(/"alpha" is missing/);
      const spare = await beta.remote.create(OFFLINE);
      const token = await fleet.newToken();
      expect(await fleet.cli(["pause", "web", spare.id], { token })).toMatchObject({
        code: 125,
        stdout: `${spare.id}\n`,
      });
      await spare.destroy();
      expect((await alpha.remote.list())[0].info).toMatchObject({
        name: "web",
        detail: expect.stringContaining("as last reported"),
      });

      await expect(alpha.remote.apply("[[instance]\n")).rejects.toMatchObject({ code: "invalid_request" });
      const text = stringify({ instance: [{ id: "late", ...GUEST, state: "running" }] });
      expect(await alpha.remote.apply(text)).toMatchObject({ queued: true });
      for (const each of [job, job, forged])
        expect(await fleet.hostler.jobs.submit(...each)).toMatchObject({ state: "queued" });
      const moved = await creating;
      expect(moved.info.host).not.toBe(alpha.id);

      alpha.mend();
      await fleet.untilState(alpha, "online");
      await fleet.hostler.fleet.update("alpha", { pollSeconds: 0 });
      await expect.poll(() => alertsOf(alpha).slice(0, 2)).toEqual(["host.missing firing", "host.missing resolved"]);
      await expect.poll(async () => (await everywhere()).sort()).toEqual(["across-cut", "web"]);
      await expect
        .poll(async () => (await fleet.hostler.instances.get("late")).info)
        .toMatchObject({ state: "running", host: alpha.id });
      await expect.poll(() => fleet.hostler.fleet.desiredState("alpha")).toEqual({ text, pending: false, problem: "" });
      await expect
        .poll(async () => (await alpha.remote.jobs.list()).map(({ state }) => state))
        .toEqual(["succeeded", "refused"]);
      expect(await fleet.hostler.jobs.submit(...job)).toMatchObject({ state: "succeeded", repeated: true });
      expect(await alpha.backups("shop")).toHaveLength(1);
      expect((await moved.exec("hostname")).stdout).toBe("across-cut\n");
    });

    it("an agent that leaves shows at once, and crash loops and lost storage raise alerts", async () => {
      const [, beta] = fleet.hosts;
      const box = await beta.remote.create(OFFLINE);
      const line = ["exec", "-t", box.id, "sh", "-c", "echo in; until [ -e /go ]; do sleep 0.1; done; exit 7"];
      const terminal = fleet.cli(line, { token: await fleet.newToken() });
      await expect.poll(terminal.printed).toContain("in");
      await beta.agent.kill("SIGTERM");
      await fleet.untilState(beta, "offline");
      await beta.agent.start();
      await fleet.untilState(beta, "online");
      await box.exec("touch /go");
      expect((await terminal).code).toBe(7);
      await box.destroy();

      onTestFinished(() => beta.storage.delete("gone"));
      beta.storage.set("gone", { id: "gone", path: beta.at("disk") });
      beta.write("loop/x", "");
      beta.instances.set("loop", {
        id: "loop",
        root: "loop",
        ...SERVER,
        state: "running",
        restart_delay: "10ms",
        restart_limit: 3,
      });
      await beta.apply();
      rmSync(beta.at("disk"), { recursive: true });
      await expect
        .poll(() => alertsOf(beta).sort())
        .toEqual(["instance.crash_loop firing loop", "storage.lost firing gone"]);
      expect((await fleet.hostler.fleet.host("beta")).problems).toHaveLength(2);
      beta.instances.delete("loop");
      await (await beta.hostler.instances.get("loop")).remove({ confirm: true });
      await beta.hostler.storage.remove("gone", { confirm: true });
      await expect
        .poll(() => alertsOf(beta).slice(2).sort())
        .toEqual(["instance.crash_loop resolved loop", "storage.lost resolved gone"]);
      expect(await fleet.hostler.fleet.alerts({ host: "beta" })).toHaveLength(4);
      expect(await all(fleet.hostler.fleet.workloads({ host: "beta" }))).toEqual([]);
    });
  });
}
