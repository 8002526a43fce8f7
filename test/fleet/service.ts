// What a fleet does for its users.
import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { createClient } from "@connectrpc/connect";
import { createGrpcTransport } from "@connectrpc/connect-node";
import { afterEach, describe, expect, it, onTestFinished } from "vitest";
import { HostAgentService } from "../../src/wire/gen/hostagent/v1/hostagent_pb.js";
import { all, capture, reader, residentBytes, sleep } from "../support/agent.js";

export const OFFLINE = { network: "none" };
export const WEB = "mkdir /www; echo hello > /www/index.html; httpd -p 80 -h /www";

export function clearsUp(fleet) {
  afterEach(() =>
    Promise.all(
      fleet.hosts
        .filter(({ agent }) => agent.running)
        .map(async ({ hostler }) => Promise.all((await hostler.list()).map((each) => each.destroy()))),
    ),
  );
}

export function serviceSuite(fleet) {
  describe("through the hub", () => {
    clearsUp(fleet);

    it("runs the CLI, and spreads sandboxes over the hosts", async () => {
      const ran = await fleet.cli(["run", "--net", "none", "-i", "sh", "-c", "cat; exit 7"], {
        token: fleet.token,
        input: "in",
      });
      expect(ran).toMatchObject({ code: 7, stdout: "in", stderr: "" });
      await expect.poll(async () => (await fleet.hostler.fleet.teams())[0].used.sandboxes).toBe(0);
      for (const name of ["one", "two", "three"]) await fleet.hostler.create({ name, ...OFFLINE });
      const listed = JSON.parse((await fleet.cli(["ls", "--json"], { token: fleet.token })).stdout);
      expect(listed.map(({ name }) => name)).toEqual(["one", "two", "three"]);
      expect(listed.map(({ host }) => host).sort()).toEqual(fleet.hosts.map(({ id }) => id).sort());
      expect((await fleet.cli(["exec", "two", "hostname"], { token: fleet.token })).stdout).toBe("two\n");
      await expect(fleet.hostler.create({ name: "two" })).rejects.toMatchObject({ code: "conflict" });
      expect((await fleet.cli(["host", "ls"])).stdout).toMatch(/host-\w+ +alpha +default +1 +0 .* online/);

      const first = await fleet.hostler.rpc.fleet.listWorkloads({ pageSize: 2 });
      const rest = await fleet.hostler.rpc.fleet.listWorkloads({ pageSize: 2, pageToken: first.nextPageToken });
      expect([...first.workloads, ...rest.workloads].map(({ name }) => name).sort()).toEqual(["one", "three", "two"]);
      expect(rest.nextPageToken).toBe("");
    });

    it("carries terminals, files and events, and holds a writer back for a slow reader", async () => {
      const stop = new AbortController();
      onTestFinished(() => stop.abort());
      const events = fleet.hostler.events({ signal: stop.signal });
      await events.next();
      const sandbox = await fleet.hostler.create(OFFLINE);
      await expect
        .poll(async () => (await events.next()).value)
        .toMatchObject({ type: "sandbox.created", subject: sandbox.id, host: sandbox.info.host });

      const shell = await sandbox.spawn(["sh"], { terminal: { rows: 24, cols: 80 }, stdin: true });
      await shell.write("echo $((6 * 7))\n");
      await reader(shell)(/42/);

      const data = randomBytes(20_000_001);
      await sandbox.files.write("/tmp/data", data);
      const digest = (bytes) => createHash("md5").update(bytes).digest("hex");
      expect(digest(Buffer.concat(await all(sandbox.files.stream("/tmp/data"))))).toBe(digest(data));
      await expect(sandbox.files.write("/proc/none/x", data)).rejects.toMatchObject({ code: "not_found" });

      const before = residentBytes(fleet.hubs[0].pid);
      const flood = await sandbox.spawn(["cat", "/dev/zero"]);
      const written = async () =>
        Number(/wchar: (\d+)/.exec((await sandbox.exec(["cat", `/proc/${flood.pid}/io`])).stdout)[1]);
      await expect.poll(async () => (await written()) - (await sleep(300).then(written))).toBe(0);
      expect(await written()).toBeLessThan(40e6);
      expect(residentBytes(fleet.hubs[0].pid) - before).toBeLessThan(100e6);
    });

    it("places by template and volume, passes over a host that refuses or drains, and forks", async () => {
      const [alpha, beta, gamma] = fleet.hosts;
      const original = await beta.remote.create({ ...OFFLINE, mounts: [{ source: "store", target: "/store" }] });
      await original.exec("echo saved > /note; echo kept > /store/note");
      await original.snapshot("base-1");
      for (const options of [{ template: "base-1" }, { mounts: [{ source: "store", target: "/store" }] }]) {
        const sandbox = await fleet.hostler.create({ ...OFFLINE, ...options });
        expect([sandbox.info.host, (await sandbox.exec("cat /note /store/note")).stdout]).toEqual([
          beta.id,
          options.template ? "saved\n" : "kept\n",
        ]);
      }
      const racers = await Promise.all(
        [1, 2, 3].map(() => fleet.hostler.create({ ...OFFLINE, mounts: [{ source: "new", target: "/new" }] })),
      );
      expect(new Set(racers.map(({ info }) => info.host)).size).toBe(1);
      await Promise.all(racers.map((racer) => racer.destroy()));
      await fleet.hostler.volumes.remove("new");
      for (const { hostler } of [alpha, gamma]) await hostler.volumes.create("twin");
      const twins = async () => (await fleet.hostler.volumes.list()).filter(({ name }) => name === "twin");
      await expect.poll(twins).toHaveLength(2);
      await expect(fleet.hostler.volumes.remove("twin")).rejects.toThrow(/is on several hosts/);
      for (const { hostler } of [alpha, gamma]) await hostler.volumes.remove("twin");
      await expect.poll(twins).toEqual([]);
      const [copy] = await original.fork();
      expect((await copy.exec("cat /note")).stdout).toBe("saved\n");
      expect((await fleet.hostler.templates.list()).map(({ name }) => name)).toEqual(["base-1"]);
      await expect(fleet.hostler.create({ template: "nowhere" })).rejects.toMatchObject({ code: "template_not_found" });

      // Gamma has the most room, and takes no sandbox of more than half of its memory.
      expect((await fleet.cli(["host", "drain", "alpha"])).stdout).toBe("alpha\n");
      const memoryMb = Math.floor((0.6 * (await fleet.hostler.fleet.host(gamma.id)).memoryBytes) / 2 ** 20);
      expect((await fleet.hostler.create({ ...OFFLINE, memoryMb })).info.host).toBe(beta.id);
      await expect(gamma.remote.create({ memoryMb })).rejects.toThrow(/^gamma: memory limits would add up/);
      await expect(alpha.remote.create()).rejects.toMatchObject({ code: "capacity_unavailable" });
      await fleet.cli(["host", "drain", "--undo", "alpha"]);
      expect((await alpha.remote.create(OFFLINE)).info.host).toBe(alpha.id);
      await fleet.hostler.templates.remove("base-1");
      expect(await beta.hostler.templates.list()).toEqual([]);
    });

    it("serves hostagent.v1 over gRPC to a client that has the CA file, and ports by proxy and preview", async () => {
      const caFile = join(fleet.home, "hub/ca.pem");
      const transport = createGrpcTransport({
        baseUrl: fleet.url(),
        nodeOptions: { ca: readFileSync(caFile) },
        idleConnectionTimeoutMs: 1000,
      });
      const [wrenn, options] = [
        createClient(HostAgentService, transport),
        { headers: { authorization: `Bearer ${fleet.token}` } },
      ];
      const { sandboxId } = await wrenn.createSandbox({}, options);
      async function* upload() {
        yield { content: { case: "meta", value: { sandboxId, path: "/tmp/web.sh" } } };
        yield { content: { case: "chunk", value: Buffer.from(WEB) } };
      }
      await wrenn.writeFileStream(upload(), options);
      expect((await wrenn.exec({ sandboxId, cmd: "sh", args: ["/tmp/web.sh"] }, options)).exitCode).toBe(0);
      expect((await wrenn.listSandboxes({}, options)).sandboxes).toMatchObject([{ sandboxId, status: "running" }]);
      await expect(wrenn.terminate({}, options)).rejects.toThrow(/permission_denied/);

      const curl = async (...args) =>
        (await capture(["curl", "-s", "--noproxy", "*", "--cacert", caFile, "-w", "%{http_code}", ...args])).stdout;
      const proxied = `${fleet.url()}/proxy/${sandboxId}/80/`;
      expect(await curl("-H", `authorization: Bearer ${fleet.token}`, proxied)).toBe("hello\n200");
      expect(await curl(proxied)).toMatch(/needs a token.*401$/s);
      const preview = await (await fleet.hostler.get(sandboxId)).previewUrl(80);
      expect(new URL(preview).origin).not.toBe(fleet.url());
      expect(await curl(preview)).toBe("hello\n200");
      expect(await curl(preview.replace(/[^/]+\/$/, ""))).toMatch(/403$/);
      expect(await curl("--json", "{}", "-e", preview, new URL("/hostler.v1.SandboxService/List", preview).href)).toBe(
        "307",
      );
      await wrenn.destroySandbox({ sandboxId }, options);
      await wrenn.destroySandbox({ sandboxId }, options);
    });

    it("probes a host at the address that the broker sees", async () => {
      const [alpha] = fleet.hosts;
      await once(
        alpha.network.serve(7001, (connection) => connection.end()),
        "listening",
      );
      expect(await fleet.hostler.fleet.probe("alpha", [7001, 7002])).toMatchObject({
        direction: "inbound",
        results: [
          { host: alpha.cable.far, port: 7001, ok: true },
          { host: alpha.cable.far, port: 7002, ok: false, error: "ECONNREFUSED" },
        ],
      });
    });
  });

  describe("teams and tokens", () => {
    clearsUp(fleet);
    const tokenOf = async (terms) => (await fleet.hostler.rpc.host.createToken(terms)).token;

    it("keep one team's workloads, names, templates and volumes from another, on one host", async () => {
      const red = fleet.client(await tokenOf({ team: "red", role: "member" }), { host: "alpha" });
      const own = fleet.hosts[0].remote;
      const options = { name: "box", tenant: "t", mounts: [{ source: "data", target: "/data" }], ...OFFLINE };
      const [theirs, ours] = [await red.create(options), await own.create(options)];
      expect(theirs.info).toMatchObject({ name: "box", tenant: "t", mounts: [{ source: "data" }] });
      await ours.exec("echo ours > /data/secret");
      await ours.snapshot("private");
      await theirs.snapshot("reds");
      expect((await (await red.get("box")).exec("hostname; ls /data")).stdout).toBe("box\n");
      for (const [client, mine, other, template] of [
        [red, theirs, ours, "private"],
        [own, ours, theirs, "reds"],
      ]) {
        expect((await client.list()).map(({ id }) => id)).toEqual([mine.id]);
        expect((await all(client.fleet.workloads())).map(({ id }) => id)).toEqual([mine.id]);
        expect((await client.templates.list()).map(({ name }) => name)).toEqual([
          template === "reds" ? "private" : "reds",
        ]);
        expect((await client.volumes.list()).map(({ sandboxes }) => sandboxes)).toEqual([[mine.id]]);
        const { sandboxes, processes, files } = client.rpc;
        for (const call of [sandboxes.get, sandboxes.pause, sandboxes.fork, processes.listProcesses, files.stat])
          await expect(call({ sandbox: other.id })).rejects.toMatchObject({ code: "sandbox_not_found" });
        expect(await sandboxes.destroy({ sandbox: other.id })).toMatchObject({ existed: false });
        await expect(client.create({ template })).rejects.toMatchObject({ code: "template_not_found" });
        await expect(mine.rollback(template)).rejects.toMatchObject({ code: "template_not_found" });
      }
      for (const request of [
        { template: "red..reds" },
        { mounts: [{ source: "red..data", target: "/x" }] },
        { tenant: "red..t" },
      ])
        await expect(own.create(request)).rejects.toMatchObject({ code: "invalid_request" });
      expect(await red.fleet.hosts()).toEqual([]);
      for (const call of [() => red.report(), () => red.jobs.audit(), () => red.backups.list()])
        await expect(call()).rejects.toMatchObject({ code: "not_found" });
      await own.templates.remove("private");
    });

    it("hold a team to its quota, also when creates race at two hubs", async () => {
      expect((await fleet.cli(["team", "set", "blue", "--sandboxes", "2", "--memory", "2g"])).stdout).toBe("blue\n");
      const token = await tokenOf({ team: "blue" });
      const clients = [0, 1, 2, 3, 4].map((index) => fleet.client(token, { hub: index % fleet.hubs.length }));
      await expect(clients[0].create({ memoryMb: 4096 })).rejects.toThrow(/quota of 2048 MB/);
      const mounts = Array.from({ length: 257 }, (_, index) => ({ source: `v${index}`, target: `/${index}` }));
      await expect(clients[0].create({ mounts })).rejects.toThrow(/at most 256 volumes/);
      const results = await Promise.allSettled(clients.map((client) => client.create(OFFLINE)));
      expect(results.map(({ reason }) => reason?.code ?? "made").sort()).toEqual([
        ...Array(3).fill("limit_exceeded"),
        "made",
        "made",
      ]);
      const [first, second] = await clients[0].list();
      await expect(first.fork()).rejects.toThrow(/quota of 2 sandboxes/);
      await second.destroy();
      expect(await first.fork()).toHaveLength(1);
      expect(await clients[0].fleet.teams()).toMatchObject([
        { name: "blue", used: { sandboxes: 2, cpus: 2, memoryMb: 1024 } },
      ]);
      await expect(clients[0].fleet.setQuota("blue", { sandboxes: 0 })).rejects.toMatchObject({ code: "forbidden" });
      await expect(clients[0].rpc.host.createToken({ team: "default" })).rejects.toMatchObject({ code: "forbidden" });
      expect((await clients[0].rpc.host.listTokens({})).tokens.map(({ team }) => team)).toEqual(["blue"]);
    });

    it("give each role its own calls, and a revoked token none, not even those under way", async () => {
      const sandbox = await fleet.hostler.create(OFFLINE);
      const viewer = fleet.client(await tokenOf({ role: "viewer" }));
      const member = fleet.client(await fleet.newToken("--role", "member", "--label", "leaver"));
      const seen = await viewer.get(sandbox.id);
      for (const call of [
        () => seen.exec("true"),
        () => seen.files.read("/etc/passwd"),
        () => seen.destroy(),
        () => viewer.create(),
        () => member.apply(""),
        () => member.fleet.remove("alpha"),
        () => member.rpc.host.createToken({}),
      ])
        await expect(call()).rejects.toThrow(/needs the role (member|admin)/);

      const terminal = await (await member.get(sandbox.id)).spawn(["sleep", "1d"]);
      const { id } = JSON.parse((await fleet.cli(["token", "ls", "--json"])).stdout).find(
        ({ label }) => label === "leaver",
      );
      await fleet.cli(["token", "rm", id]);
      await expect(member.list()).rejects.toMatchObject({ code: "unauthenticated" });
      await expect(all(terminal)).rejects.toMatchObject({ code: "agent_unreachable" });
    });

    it("carry the hub's pin, and are never sent in the clear or to another server", async () => {
      const wrongPin = fleet.token.replace(/.$/, (digit) => (digit === "0" ? "1" : "0"));
      await expect(fleet.client(wrongPin).list()).rejects.toThrow(/does not have the key of the hub/);
      const [{ network, hubUrl }] = fleet.hosts;
      const plain = hubUrl.replace("https", "http");
      expect(() => fleet.client(fleet.token, { url: plain })).toThrow(/needs TLS/);
      expect(await network.http(plain)).toMatchObject({ status: 400, body: expect.stringContaining("needs TLS") });
    });
  });
}
