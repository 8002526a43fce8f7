// Every method of the SDK's Sandbox, against wherever `pointSdkAt` has pointed it.
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { request } from "node:http";
import { describe, expect, it, onTestFinished } from "vitest";
import { capture } from "../support/agent.js";
import { ask, output, ownSandbox, startServer } from "./support.js";

const secondsLeft = async (sandbox) => ((await sandbox.getInfo()).endAt - Date.now()) / 1000;

/** What differs between drivers. `sdk` is a release of the `e2b` package, and `template` has what `base` has. */
export function stateSuite(sdk, template, { keepsProcesses }) {
  const { Sandbox } = sdk;

  describe("a sandbox's state", () => {
    it("pauses and resumes, and output goes on afterwards", async () => {
      const sandbox = await ownSandbox(sdk, { template });
      const cat = await sandbox.commands.run("cat", { background: true, stdin: true, timeoutMs: 0 });
      await cat.sendStdin("before ");
      await expect.poll(() => cat.stdout).toBe("before ");
      expect([await sandbox.pause(), await sandbox.betaPause(), await sandbox.isRunning()]).toEqual([
        true,
        false,
        false,
      ]);
      await expect(cat.wait()).rejects.toThrow(sdk.TimeoutError);
      await expect(sandbox.commands.run("true")).rejects.toThrow(sdk.SandboxNotFoundError);
      await expect(sandbox.files.read("x")).rejects.toThrow(sdk.TimeoutError);
      expect((await sandbox.getInfo()).state).toBe("paused");

      expect(await (await sandbox.connect()).isRunning()).toBe(true);
      // With no reader, and then more than any window or buffer on the way holds.
      await sandbox.commands.sendStdin(cat.pid, "unread ");
      const again = await sandbox.commands.connect(cat.pid);
      await again.sendStdin("x".repeat(3 << 20));
      await again.closeStdin();
      expect((await again.wait()).stdout === `unread ${"x".repeat(3 << 20)}`).toBe(true);
    });

    it("takes snapshots, and forks", async () => {
      const sandbox = await ownSandbox(sdk, { template, metadata: { kept: "yes" }, envs: { KEPT: "too" } });
      await sandbox.files.write("state", "one");
      await sandbox.commands.run("sleep 600", { background: true }).then((handle) => handle.disconnect());
      const name = `team/${randomUUID()}:v1`;
      expect(await sandbox.createSnapshot({ name })).toEqual({ snapshotId: name, names: [name] });
      onTestFinished(() => Sandbox.deleteSnapshot(name));
      await sandbox.files.write("state", "two");
      expect(await sandbox.listSnapshots().nextItems()).toEqual([{ snapshotId: name, names: [name] }]);

      const restored = await ownSandbox(sdk, { template: name });
      const [copy] = await sandbox.fork({ timeoutMs: 1_000_000 });
      onTestFinished(() => copy.kill());
      expect([await output(restored, "cat state; echo $KEPT"), await output(copy, "cat state")]).toEqual([
        "onetoo\n",
        "two",
      ]);
      expect(await copy.commands.list()).toHaveLength(keepsProcesses ? 1 : 0);
      expect((await copy.getInfo()).metadata).toEqual({ kept: "yes" });
      expect(await secondsLeft(copy)).toBeGreaterThan(800);
      expect([await Sandbox.deleteSnapshot(name), await Sandbox.deleteSnapshot(name)]).toEqual([true, false]);
      expect(await restored.files.read("state")).toBe("one");
    });

    it("pauses at its timeout, and resumes for a call or a visitor", async () => {
      const sandbox = await ownSandbox(sdk, { template, lifecycle: { onTimeout: "pause", autoResume: true } });
      await sandbox.commands.run("echo page > health; httpd -p 8000");
      const [sample] = await sandbox.setTimeout(1000).then(async () => {
        await expect.poll(() => sandbox.isRunning()).toBe(false);
        return sandbox.getMetrics();
      });
      expect(sample).toMatchObject({
        cpuCount: 1,
        memTotal: 512 << 20,
        diskTotal: 5 * 2 ** 30,
        cpuUsedPct: expect.any(Number),
      });
      expect(Math.min(sample.memUsed, sample.diskUsed)).toBeGreaterThan(0);
      expect(await sandbox.getMetrics({ start: new Date(0), end: new Date(1000) })).toEqual([]);

      expect((await ask("/health", { headers: { host: sandbox.getHost(8000) } })).body).toBe("page\n");
      expect(await secondsLeft(sandbox)).toBeGreaterThan(200);
      await sandbox.pause();
      expect(await Promise.all([output(sandbox, "echo back"), sandbox.files.exists("health")])).toEqual([
        "back\n",
        true,
      ]);
    });

    it("pauses without its memory", async () => {
      const sandbox = await ownSandbox(sdk, { template, envs: { KEPT: "yes" } });
      await sandbox.files.write("file", "kept ");
      await sandbox.commands.run("sleep 600", { background: true }).then((handle) => handle.disconnect());
      expect(await sandbox.pause({ keepMemory: false })).toBe(true);
      expect((await sandbox.getInfo()).state).toBe("paused");
      await sandbox.connect();
      expect(await sandbox.commands.list()).toEqual([]);
      expect(await output(sandbox, "cat file; echo $KEPT $USER")).toBe("kept yes user\n");
    });
  });
}

/** What is the same for every driver. */
export function apiSuite(sdk) {
  const { Sandbox } = sdk;

  describe("the API", () => {
    it("creates, describes, connects to and kills a sandbox", async () => {
      const sandbox = await ownSandbox(sdk, { metadata: { a: "b" } });
      const { sandboxId } = sandbox;
      const info = await Sandbox.getInfo(sandboxId);
      expect(info).toMatchObject({
        sandboxId,
        templateId: "base",
        state: "running",
        cpuCount: 1,
        memoryMB: 512,
        lifecycle: { onTimeout: "kill", autoResume: false },
      });
      expect(info.metadata).toEqual({ a: "b" });
      expect(info.endAt - info.startedAt).toBeGreaterThanOrEqual(300_000);
      expect(await secondsLeft(sandbox)).toBeLessThanOrEqual(300);

      const waiting = await (await Sandbox.connect(sandboxId)).commands.run("sleep 600", { background: true });
      expect([await sandbox.kill(), await Sandbox.kill(sandboxId), await sandbox.isRunning()]).toEqual([
        true,
        false,
        false,
      ]);
      await expect(waiting.wait()).rejects.toThrow(sdk.TimeoutError);
      const calls = [
        ["connect"],
        ["getInfo"],
        ["getMetrics"],
        ["pause"],
        ["createSnapshot"],
        ["setTimeout", 1000],
        ["updateNetwork", {}],
      ];
      for (const [name, ...rest] of calls)
        await expect(Sandbox[name](sandboxId, ...rest)).rejects.toThrow(sdk.SandboxNotFoundError);
      await expect(Sandbox.fork(sandboxId)).rejects.toThrow(sdk.NotFoundError);
      await expect(sandbox.commands.run("true")).rejects.toThrow(sdk.SandboxNotFoundError);
    });

    it("neither shortens the timeout nor drops auto-pause on connecting", async () => {
      const sandbox = await ownSandbox(sdk, { timeoutMs: 3_600_000, lifecycle: { onTimeout: "pause" } });
      const { endAt } = await sandbox.getInfo();
      await Sandbox.connect(sandbox.sandboxId);
      await sandbox.connect({ timeoutMs: 1000 });
      expect((await sandbox.getInfo()).endAt).toEqual(endAt);
      await sandbox.pause();
      await sandbox.connect();
      expect((await sandbox.getInfo()).endAt >= endAt).toBe(true);
      await sandbox.connect({ timeoutMs: 7_200_000 });
      expect(await secondsLeft(sandbox)).toBeGreaterThan(7000);

      const mortal = await ownSandbox(sdk, {});
      const waiting = await mortal.commands.run("sleep 600", { background: true });
      await Promise.all([sandbox.setTimeout(1000), mortal.setTimeout(1000)]);
      await expect(waiting.wait()).rejects.toThrow(/lifetime ran out/);
      await expect.poll(async () => (await sandbox.getInfo()).state).toBe("paused");
      expect(await mortal.isRunning()).toBe(false);
    });

    it("lists by filters, a page at a time", async () => {
      const metadata = { "run & key": `${randomUUID()} 100% a=b&c+d/é` };
      const first = await ownSandbox(sdk, { metadata });
      const second = await ownSandbox(sdk, { metadata: { ...metadata, odd: "" }, template: "minimal" });
      const third = await ownSandbox(sdk, { metadata });
      await third.pause();
      const idsOf = (sandboxes) => sandboxes.map(({ sandboxId }) => sandboxId);
      const found = async (query, options) =>
        idsOf(await Sandbox.list({ query: { metadata, ...query }, ...options }).nextItems());
      expect(await found({}, { order: "asc" })).toEqual(idsOf([first, second, third]));
      expect(await found({ state: ["paused"] })).toEqual(idsOf([third]));
      expect(await found({ template: "minimal" })).toEqual(idsOf([second]));
      expect(await found({ metadata: { ...metadata, odd: "" } })).toEqual(idsOf([second]));
      expect(await found({ startedAfter: new Date(Date.now() + 60_000) })).toEqual([]);
      // An image without bash.
      expect(await output(second, "echo $0")).toBe("/bin/sh\n");

      const pages = Sandbox.list({ query: { metadata, state: ["running", "paused"] }, limit: 2 });
      expect(idsOf(await pages.nextItems())).toEqual(idsOf([third, second]));
      await second.kill();
      expect([idsOf(await pages.nextItems()), pages.hasNext]).toEqual([idsOf([first]), false]);

      const snapshots = [await first.createSnapshot(), await Sandbox.createSnapshot(first.sandboxId)].reverse();
      onTestFinished(() => Promise.all(snapshots.map(({ snapshotId }) => Sandbox.deleteSnapshot(snapshotId))));
      const listing = Sandbox.listSnapshots({ sandboxId: first.sandboxId, limit: 1 });
      expect([...(await listing.nextItems()), ...(await listing.nextItems()), listing.hasNext]).toEqual([
        ...snapshots,
        false,
      ]);
      expect(await Sandbox.listSnapshots({ name: snapshots[1].snapshotId }).nextItems()).toEqual([snapshots[1]]);
    });

    it("reaches a port by its host name or by headers, and keeps a private one private", async () => {
      const [open, closed] = await Promise.all([
        ownSandbox(sdk, {}),
        ownSandbox(sdk, { network: { allowPublicTraffic: false } }),
      ]);
      await Promise.all([startServer(open), startServer(closed)]);
      const host = open.getHost(8000);
      expect(host).toBe(`8000-${open.sandboxId}.localhost:${new URL(process.env.E2B_API_URL).port}`);
      const { stdout } = await capture(["curl", "-s", "--noproxy", "*", `http://${host}/sandboxes?a=b`]);
      expect(JSON.parse(stdout)).toMatchObject({ url: "/sandboxes?a=b", headers: { "x-forwarded-host": host } });
      expect((await ask("/", { headers: { "e2b-sandbox-id": open.sandboxId, "e2b-sandbox-port": 8000 } })).status).toBe(
        200,
      );
      expect((await ask("/", { headers: { host: open.getHost(8001) } })).status).toBe(502);

      const upgrade = (to) =>
        request(process.env.E2B_API_URL, { headers: { host: to, connection: "upgrade", upgrade: "echo" } }).end();
      const [, socket] = await once(upgrade(host), "upgrade");
      socket.write("ping");
      expect(`${await once(socket, "data")}`).toBe("ping");
      socket.destroy();
      expect((await once(upgrade(closed.getHost(8000)), "response"))[0].statusCode).toBe(403);

      const visit = (token) => ask("/", { headers: { host: closed.getHost(8000), "e2b-traffic-access-token": token } });
      expect([open.trafficAccessToken, (await visit(closed.envdAccessToken)).status]).toEqual([undefined, 403]);
      expect(JSON.parse((await visit(closed.trafficAccessToken)).body).headers).not.toHaveProperty(
        "e2b-traffic-access-token",
      );
      await closed.updateNetwork({});
      expect((await visit("")).status).toBe(403);
      await open.pause();
      expect((await ask("/", { headers: { host } })).status).toBe(502);
    });

    it("refuses what it cannot honour, and names the way", async () => {
      const refused = [
        [{ template: "absent" }, /404.*hostler image pull/],
        [{ template: "host" }, /403/],
        [{ mcp: {} }, /hostler mcp/],
        [{ iam: { tokens: { a: { audience: "b", tokenType: "JWT-SVID" } } } }, /hostler set --secret/],
        [{ network: { rules: { "a.test": [{ transform: { headers: { a: "b" } } }] } } }, /hostler set --secret/],
        [{ network: { egressProxy: { address: "proxy.test:1080" } } }, /HTTPS_PROXY/],
        [{ network: { maskRequestHost: "a.test" } }, /X-Forwarded-Host/],
        [{ network: { denyOut: ["203.0.113.0/24"] } }, /deny 0.0.0.0\/0/],
        [{ network: { allowOut: ["192.168.0.0/16"], denyOut: [sdk.ALL_TRAFFIC] } }, /403/],
        [{ network: { allowOut: ["a.test,b.test"] } }, /in each entry/],
        [{ volumeMounts: { "/mnt": "/etc" } }, /not a valid volume name/],
        [{ metadata: { "hostler.e2b": "{}" } }, /Hostler's own/],
      ];
      for (const [options, message] of refused) {
        const error = await Sandbox.create(options).catch((thrown) => thrown);
        expect(error).toBeInstanceOf(sdk.SandboxError);
        expect(error.message).toMatch(message);
      }
      await expect(Sandbox.create({ apiKey: "e2b_00" })).rejects.toThrow(sdk.AuthenticationError);
      await expect(sdk.Template.build(sdk.Template().fromBaseImage(), "mine")).rejects.toThrow(/hostler image build/);
      await expect(sdk.Volume.list()).rejects.toThrow(/volumeMounts/);
      expect([await sdk.Template.exists("base"), await sdk.Template.exists("absent")]).toEqual([true, false]);
    });
  });
}
