// Callers that give up on a create, at every moment of it. HOSTLER_FUZZ_SEED chooses other moments, and more of them.
import { request } from "node:http";
import { create, toBinary } from "@bufbuild/protobuf";
import fc from "fast-check";
import { Hostler } from "hostler";
import { afterEach, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { CreateSandboxRequestSchema } from "../../src/wire/gen/hostagent/v1/hostagent_pb.js";
import { sharedAgent, sleep } from "../support/agent.js";
import { sharedFleet } from "../support/fleet.js";
import { LONG } from "../support/long.js";
import { relayTo } from "../support/relay.js";

const SEED = Number(process.env.HOSTLER_FUZZ_SEED ?? 1);
const MOMENTS = process.env.HOSTLER_FUZZ_SEED ? 60 : 5;
const OFFLINE = { network: "none" };

/** Delays from nothing to a little more than `work` takes, with one in each equal part of that time. */
async function momentsOf(work) {
  await work();
  const began = performance.now();
  await work();
  const step = (1.1 * (performance.now() - began)) / MOMENTS;
  const shares = fc.sample(fc.noBias(fc.nat(999)), { seed: SEED, numRuns: MOMENTS });
  return shares.map((share, index) => Math.round(step * (index + share / 1000)));
}

function cancellation(error) {
  expect(["timeout", "cancelled"]).toContain(error.code);
}

/** `where` gives the port and token of the door, and the agent that ends up with the sandboxes. */
function abortCases(where) {
  const onHost = async () => (await where().agent.hostler.list()).map(({ id }) => id).sort();
  const clear = async () => {
    for (const sandbox of await where().agent.hostler.list()) await sandbox.destroy();
  };
  const clientAt = (url = `http://127.0.0.1:${where().port}`) => {
    const client = new Hostler({ url, token: where().token });
    onTestFinished(() => client.close());
    return client;
  };
  afterEach(clear);

  it("the SDK's create either gives a sandbox, or has freed its name when it rejects", async () => {
    const client = clientAt();
    const made = [];
    for (const [index, ms] of (await momentsOf(async () => made.push(await client.create(OFFLINE)))).entries()) {
      await Promise.all(made.splice(0).map((sandbox) => sandbox.destroy()));
      const options = { ...OFFLINE, name: "wanted", onProgress: index % 2 ? () => {} : undefined };
      const first = await client.create({ ...options, signal: AbortSignal.timeout(ms) }).catch(cancellation);
      expect(await onHost(), `aborted after ${ms} ms`).toEqual(first ? [first.id] : []);
      made.push(first ?? (await client.create(options)));
    }
  });

  it("a fork leaves all of its copies or none, and the original", async () => {
    const original = await clientAt().create(OFFLINE);
    const made = [];
    for (const ms of await momentsOf(async () => made.push(...(await original.fork(2))))) {
      await Promise.all(made.splice(0).map((copy) => copy.destroy()));
      made.push(...((await original.fork(2, { signal: AbortSignal.timeout(ms) }).catch(cancellation)) ?? []));
      expect(await onHost(), `aborted after ${ms} ms`).toEqual([original, ...made].map(({ id }) => id).sort());
    }
  });

  it("takes back what was made while the answer was on its way, and nothing older of that id", async () => {
    let leave;
    const relay = await relayTo(where().port, (chunk) => {
      if (!leave || leave.signal.aborted || !/minimal|exists already|in use already/.test(chunk)) return false;
      leave.abort();
      return true;
    });
    const client = clientAt(relay.url);
    const older = await client.create({ ...OFFLINE, id: "older" });
    for (const call of [
      (signal) => client.create({ ...OFFLINE, name: "late", signal }),
      (signal) => client.create({ ...OFFLINE, name: "late", signal, onProgress: () => {} }),
      (signal) => client.create({ ...OFFLINE, id: "older", signal }),
      (signal) => older.fork(2, { signal }),
    ]) {
      leave = new AbortController();
      await expect(call(leave.signal)).rejects.toMatchObject({ code: "cancelled" });
      expect(await onHost()).toEqual(["older"]);
    }
    expect((await client.list()).map(({ id }) => id)).toEqual(["older"]);
  });

  const wrenn = create(CreateSandboxRequestSchema, { sandboxId: "wanted" });
  it.each([
    ["hostagent.v1", "/hostagent.v1.HostAgentService/CreateSandbox", toBinary(CreateSandboxRequestSchema, wrenn)],
    ["the E2B door", "/sandboxes", JSON.stringify({ templateID: "minimal" })],
  ])("%s leaves no sandbox that it has not answered for", async (_, path, body) => {
    const relay = await relayTo(where().port);
    const { token } = where();
    const headers =
      typeof body === "string"
        ? { "x-api-key": token, "content-type": "application/json" }
        : { authorization: `Bearer ${token}`, "content-type": "application/proto" };
    const isAnswered = async (signal) => {
      await new Promise((done) => {
        const call = request(relay.url + path, { method: "POST", headers, signal, agent: false });
        call.on("response", (response) => response.resume()).on("close", done);
        call.on("error", () => {}).end(body);
      });
      return (await relay.answers()).some((answer) => /^HTTP\/1.1 20/.test(answer));
    };
    const whole = async () => {
      expect(await isAnswered()).toBe(true);
      expect(await onHost()).toHaveLength(1);
      await clientAt().rpc.sandboxes.destroy({ sandbox: (await onHost())[0], quick: true });
    };
    for (const ms of await momentsOf(whole)) {
      if (await isAnswered(AbortSignal.timeout(ms))) {
        await clientAt().rpc.sandboxes.destroy({ sandbox: (await onHost())[0] });
      }
      await expect.poll(onHost, { message: `aborted after ${ms} ms`, timeout: 10_000 }).toEqual([]);
    }
    await whole();
  });

  it("does not call retryable what can never fit", async () => {
    const client = clientAt();
    for (const size of [{ cpus: 4096 }, { memoryMb: 2 ** 30 }]) {
      await expect(client.create({ ...OFFLINE, ...size })).rejects.toMatchObject({
        code: "capacity_unavailable",
        retryable: false,
        message: expect.stringContaining("can never fit"),
      });
    }
    const original = await client.create(OFFLINE);
    await expect(original.fork(5)).rejects.toMatchObject({
      retryable: false,
      message: expect.stringMatching(/can never fit.*max_count/),
    });
    await original.fork(1);
    await expect(original.fork(4)).rejects.toMatchObject({ code: "capacity_unavailable", retryable: true });
  });
}

describe("at an agent", () => {
  const agent = sharedAgent({ config: '[agent]\nlisten = "127.0.0.1:0"\n[sandbox]\npool = 0\nmax_count = 5' });
  const door = { agent };
  beforeAll(async () => {
    door.port = Number((await agent.hostler.info()).listen.split(":").at(-1));
    door.token = (await agent.hostler.rpc.host.createToken({})).token;
  });
  abortCases(() => door);

  it.each(["create", "run -d sleep 600"])("Ctrl-C in %s leaves only a sandbox whose id was printed", async (line) => {
    const [verb, ...rest] = line.split(" ");
    const start = () => agent.cli([verb, "--image", "minimal", "--net", "none", ...rest]);
    const made = () => agent.hostler.list();
    for (const ms of await momentsOf(start)) {
      for (const sandbox of await made()) await sandbox.destroy();
      const running = start();
      await sleep(ms);
      running.child.kill("SIGINT");
      const { stdout } = await running;
      const ids = (await made()).map(({ id }) => `${id}\n`);
      expect(ids.join(""), `interrupted after ${ms} ms`).toBe(stdout);
    }
  });
});

describe.each(LONG ? ["SQLite", "PostgreSQL"] : ["SQLite"])("through a hub on %s", (database) => {
  const fleet = sharedFleet([["alpha", { sandbox: { max_count: 5 } }]], { postgres: database === "PostgreSQL" });
  abortCases(() => ({ agent: fleet.hosts[0].agent, port: fleet.ports[0], token: fleet.token }));

  it("says so when a quota can never hold the sandbox", async () => {
    await fleet.hostler.fleet.setQuota("small", { memoryMb: 256 });
    await expect(fleet.client(await fleet.newToken("--team", "small")).create(OFFLINE)).rejects.toMatchObject({
      code: "limit_exceeded",
      retryable: false,
      message: expect.stringMatching(/quota of 256 MB of memory.*can never fit/),
    });
  });

  it("frees the name of a create that was given up while its host was stalled", async () => {
    const [{ agent, hostler }] = fleet.hosts;
    const leave = new AbortController();
    const creating = fleet.hostler.create({ ...OFFLINE, name: "stalled", signal: leave.signal }).catch(cancellation);
    await expect.poll(() => agent.journal().length, { interval: 1 }).toBe(1);
    agent.process.kill("SIGSTOP");
    leave.abort();
    await creating.finally(() => agent.process.kill("SIGCONT"));
    const second = await fleet.hostler.create({ ...OFFLINE, name: "stalled" });
    expect((await hostler.list()).map(({ id }) => id)).toEqual([second.id]);
  });
});
