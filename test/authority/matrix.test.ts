// Who may do what, at every door. After a change that is meant, record it with `npm test -- test/authority/matrix -u`.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { request as plainRequest } from "node:http";
import { request as tlsRequest } from "node:https";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { stringify } from "smol-toml";
import { expect, it, onTestFinished } from "vitest";
import { ROUTES } from "../../src/doors/guest/routes.js";
import { HUB_SERVICES } from "../../src/wire/methods.js";
import { TestAgent } from "../support/agent.js";
import { Fleet } from "../support/fleet.js";
import { Declarations } from "../support/instances.js";
import { TestBroker } from "../support/nats.js";
import { Answers } from "./answers.js";
import { attempt, CALLS, callerAt, WORKLOADS } from "./calls.js";

/** From the highest, since a caller's own sandbox can be made only there. */
const LEVELS = ["full", "operate", "observe"];
const PORT = 7350;
const TIMEOUT_MS = 900_000;
const SLEEPER = { args: ["1d"], executable: "sleep", state: "running" };

async function get(url, { body, ...options } = {}) {
  const [response] = await once(
    (url.startsWith("https") ? tlsRequest : plainRequest)(url, options).end(body),
    "response",
  );
  const message = (await text(response))
    .replaceAll('\\"', '"')
    .replace(/^.*"message":"(.*?)"(}|,"details).*$/s, "$1")
    .trim();
  return response.statusCode < 300
    ? undefined
    : { code: [401, 403].includes(response.statusCode) && "forbidden", message };
}

it("has a request for every RPC", () => {
  const all = Object.entries(HUB_SERVICES).flatMap(([key, { methods }]) =>
    methods.map((each) => `${key}.${each.localName}`),
  );
  expect(new Set(Object.keys(CALLS).map((name) => name.split(" ")[0]))).toEqual(new Set(all));
});

it("answers every RPC and proxy path as recorded", { timeout: TIMEOUT_MS }, async () => {
  const fleet = await new Fleet().start();
  onTestFinished(() => fleet.dispose(), 120_000);
  const host = await fleet.add("one");
  const { agent } = host;
  host.write("server/world", "");
  const setLevel = async (level) => {
    const instance = [
      { id: "guest", image: "minimal", network: "none", volumes: ["held:/data"], ...SLEEPER },
      { id: "server", root: host.at("server"), ...SLEEPER },
    ];
    const storage = [{ id: "disk", path: host.at("disk"), role: "bulk-data" }];
    agent.configure(
      stringify({
        sandbox: { pool: 0 },
        agent: { listen: `${host.cable.far}:${PORT}`, remote_access: level },
        instance,
        storage,
      }),
    );
    await agent.restart("SIGTERM");
    await expect.poll(async () => (await fleet.hostler.fleet.host("one")).remoteAccess).toBe(level);
    await expect.poll(() => host.remote.info().then(Boolean, () => false)).toBe(true);
  };
  host.write("disk/empty", "");
  await setLevel("full");

  const owner = callerAt("http://agent", "", "owners", join(agent.home, "agent.sock"));
  const atHub = async (own, ...flags) => callerAt(fleet.url(), await fleet.newToken(...flags), own);
  const tcp = callerAt(`http://${host.cable.far}:${PORT}`, (await owner.rpc.host.createToken({})).token, "own-tcp");
  const hub = await atHub("own-hub");
  const team = await atHub("own-team", "--team", "other");
  const callers = {
    owner,
    ...Object.fromEntries(LEVELS.map((level) => [`tcp/${level}`, tcp])),
    ...Object.fromEntries(LEVELS.map((level) => [`hub/${level}`, hub])),
    "hub/member": await atHub("own-hub", "--role", "member"),
    "hub/viewer": await atHub("own-hub", "--role", "viewer"),
    "hub/team": team,
  };

  /** Puts back what a call has destroyed, paused or stopped, and removes what it has made. */
  const arrange = async () => {
    const { sandboxes, storage, instances } = owner.rpc;
    const makers = { owners: owner, "own-tcp": tcp, "own-hub": hub, "own-team": team };
    const present = (await sandboxes.list({})).sandboxes;
    for (const { id, status } of present) {
      if (makers[id] && status !== "running") await sandboxes.resume({ sandbox: id });
      // Through the hub first, whose index would otherwise keep the id until the next poll.
      if (!makers[id])
        for (const each of [hub, team, owner]) await each.rpc.sandboxes.destroy({ sandbox: id }).catch(() => {});
    }
    for (const [id, maker] of Object.entries(makers).filter(([id]) => !present.some((each) => each.id === id))) {
      await expect
        .poll(() =>
          maker.rpc.sandboxes.create({ id, network: "none", limits: { memoryMb: 128 } }).then(Boolean, String),
        )
        .toBe(true);
      await sandboxes.createPreview({ sandbox: id, port: 80, public: true });
      await owner.rpc.hostagent.writeFile({ sandboxId: id, path: "/file" });
    }
    for (const { id, state } of (await instances.listInstances({})).instances)
      if (state !== "running") await instances.startInstance({ instance: id });
    if (!(await storage.listVolumes({})).volumes.some(({ name }) => name === "owners"))
      await storage.createVolume({ name: "owners" });
    const template = (await sandboxes.listTemplates({})).templates.find(({ name }) => name === "owners");
    if (template?.sandbox !== "owners") await sandboxes.snapshot({ sandbox: "owners", name: "owners", replace: true });
    const known = async () => {
      // A change of this setting has the host poll at once.
      await hub.rpc.fleet.updateHost({ host: "one", pollSeconds: 0 });
      const { templates } = await hub.rpc.sandboxes.listTemplates({});
      const { volumes } = await hub.rpc.storage.listVolumes({});
      await Promise.all(["owners", "guest"].map((sandbox) => hub.rpc.sandboxes.get({ sandbox })));
      return [templates, volumes].every((listed) => listed.some(({ name }) => name === "owners"));
    };
    await expect.poll(() => known().catch(String)).toBe(true);
  };
  await arrange();
  const { url: preview } = await hub.rpc.sandboxes.createPreview({ sandbox: "own-hub", port: 80, public: true });

  const answers = new Answers(Object.keys(callers));
  for (const level of LEVELS) {
    if (level !== "full") await setLevel(level);
    const columns = Object.keys(callers).filter(
      (name) => (LEVELS.find((each) => name.endsWith(each)) ?? "full") === level,
    );
    for (const [name, call] of Object.entries(CALLS)) {
      for (const column of columns) {
        const client = callers[column];
        const { own } = client;
        if (name.startsWith("fleet.") && !column.startsWith("hub")) continue;
        for (const target of call.targets) {
          const skipped = call.skip?.includes(column);
          const failure = skipped || (await attempt(client, name, call.request(target === "own" ? own : target), call));
          answers.add(name, column, skipped ? "?" : answers.letterFor(failure));
          if (call.alters && !failure) await arrange();
        }
      }
    }
    for (const column of columns) {
      const { url, endpoint: options, own } = callers[column];
      for (const id of [own, ...WORKLOADS.slice(1)])
        answers.add("GET /proxy/ID/PORT", column, answers.letterFor(await get(`${url}/proxy/${id}/80/`, options)));
      if (!column.startsWith("hub"))
        answers.add("GET /metrics", column, answers.letterFor(await get(`${url}/metrics`, options)));
    }
    for (const id of ["own-hub", "owners"]) {
      const failure = await get(preview.replace("own-hub", id), { rejectUnauthorized: false });
      answers.add("GET /preview/ID/PORT", `hub/${level}`, answers.letterFor(failure));
    }
  }
  await expect(
    answers.print(
      [
        "The answer to each RPC, by caller. The last three are a member, a viewer and another team's admin, at full.",
        "Five answers are for the caller's own sandbox, the owner's, an instance in a container, one on the host, and nothing.",
        "Three answers are for the last three of those, and two for the first two.",
      ].join("\n"),
    ),
  ).toMatchFileSnapshot("rpcs.txt");
});

it("answers every NATS func and guest route as recorded", { timeout: TIMEOUT_MS }, async () => {
  const agent = new TestAgent();
  const broker = await new TestBroker(agent.root, PORT + 1).start();
  onTestFinished(() => broker.stop().finally(() => agent.dispose()), 120_000);
  const declarations = new Declarations(agent);
  const answers = new Answers(LEVELS);
  const ask = async (subject, request) => {
    const { status, message } = await broker.ask(subject, request);
    return status === "error" ? { message } : undefined;
  };
  const funcsOf = async (subject) => (await ask(subject, { func: "none" })).message.split("supported: ")[1].split(", ");

  for (const level of LEVELS) {
    declarations.head = { agent: { ...broker.agentSettings, remote_access: level } };
    const script = 'printf %s "$HOSTLER_BOOTSTRAP" > draft; mv draft bootstrap; exec sleep 1d';
    declarations.write("server", { script, state: "running", guest_api: true });
    if (agent.running) await agent.kill("SIGTERM");
    const beats = broker.on("host.heartbeat").length;
    await agent.start();
    await expect.poll(() => broker.on("host.heartbeat").length).toBeGreaterThan(beats);

    for (const func of await funcsOf("host.cmd"))
      answers.add(`host.cmd ${func}`, level, answers.letterFor(await ask("host.cmd", { func })));
    for (const id of ["server", "absent"]) {
      for (const func of await funcsOf("server.cmd"))
        answers.add(`ID.cmd ${func}`, level, answers.letterFor(await ask(`${id}.cmd`, { func, command: "hello" })));
      for (const op of ["list", "write"])
        answers.add(
          `ID.files.cmd ${op}`,
          level,
          answers.letterFor(await ask(`${id}.files.cmd`, { op, path: op === "list" ? "" : "file", content: "" })),
        );
    }

    const bootstrap = () => JSON.parse(readFileSync(join(declarations.root("server"), "bootstrap"), "utf8"));
    await expect.poll(bootstrap).toHaveProperty("api");
    const { url, token, certificate } = bootstrap().api;
    for (const [path, { method, name }] of ROUTES) {
      for (const id of ["server", "absent"]) {
        // A name that is not valid, since a snapshot takes seconds.
        const body = name && JSON.stringify({ name: path === "/snapshot" ? "/" : "none" });
        const options = { method, body, ca: certificate, headers: { authorization: `Bearer ${token}` } };
        answers.add(`${method} ${path}`, level, answers.letterFor(await get(`${url}${path}?id=${id}`, options)));
      }
    }
  }
  const introduction = [
    "The answer to each request of a Corrosion panel, and then of a guest, by remote_access.",
    "Two answers are for an instance, which for a guest is itself, and for one that does not exist.",
  ];
  await expect(answers.print(introduction.join("\n"))).toMatchFileSnapshot("panel-and-guests.txt");
});
