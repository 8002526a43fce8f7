import { once } from "node:events";
import { existsSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { request } from "node:https";
import { connect } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import fc from "fast-check";
import { expect, it, onTestFinished } from "vitest";
import { GuestDoor } from "../../src/doors/guest/door.js";
import { ROUTES, readArguments } from "../../src/doors/guest/routes.js";
import { identify, killAndWait } from "../../src/linux/processes.js";
import { UserNamespace } from "../../src/linux/user-namespace.js";
import { RoutedNetworks } from "../../src/network/networks.js";
import { deferred } from "../../src/wire/deadline.js";
import { HostlerError } from "../../src/wire/errors.js";
import { RateLimit } from "../../src/wire/rate-limit.js";
import { capture, scratch } from "../support/agent.js";

const log = { debug() {}, info() {}, warn() {}, error() {} };

function openDoor(directory, { overrides, ...options } = {}) {
  const calls = [];
  const routes = "storage snapshot rollback backup backupDue backupStatus restoreTestStatus".split(" ");
  const echo = (route) => (id, name) => calls.push(route) && { route, id, name };
  const services = {
    callerOf: (token) => /^token-of-(.+)$/.exec(token)?.[1],
    ...Object.fromEntries(routes.map((route) => [route, echo(route)])),
    ...overrides,
  };
  const door = new GuestDoor({ directory, services, log, ...options });
  onTestFinished(() => door.close());
  return Object.assign(door, { calls });
}

async function ask({ url, certificate }, line, { body = "", token = "token-of-a" } = {}) {
  const [method, path] = line.split(" ");
  const headers = { authorization: `Bearer ${token}`, "content-length": body.length };
  const [response] = await once(request(url, { method, path, headers, ca: certificate }).end(body), "response");
  return { status: response.statusCode, headers: response.headers, ...JSON.parse(await text(response)) };
}

function curl({ url, certificate }, before = []) {
  const file = join(scratch(), "ca.pem");
  writeFileSync(file, certificate);
  const options = ["-sS", "--noproxy", "*", "--cacert", file, "-H", "Authorization: Bearer token-of-a"];
  return capture([...before, "curl", ...options, `${url}/storage`]).then(({ stdout, stderr }) => stdout + stderr);
}

it("serves each route for the token's guest alone, and at the same place after a restart", async () => {
  const directory = join(scratch(), "guests");
  const door = openDoor(directory);
  expect(existsSync(directory)).toBe(false);
  const endpoint = await door.endpoint("host");
  expect(statSync(join(directory, "tls-127.0.0.1.json")).mode & 0o777).toBe(0o600);

  const refusals = [
    ["GET /storage", "", 401, "nobody's"],
    ["GET /storage?guest=b", "", 403],
    ["GET /backup/status?id=a&id=b", "", 403],
    ["GET /storage", '{"vmid":101}', 403],
    ["POST /rollback", '{"name":"x","instance_id":"b"}', 403],
    ["POST /backup", '{"whose":"b"}', 400],
    ["POST /backup", '{"name":"b"}', 400],
    ["POST /snapshot?name=x", "", 400],
    ["POST /rollback", '{"name":"../b/x"}', 400],
    ["POST /rollback", '{"name":"x","snapshot":"y"}', 400],
    ["POST /rollback", "", 400],
    ["POST /snapshot", "name=x", 400],
    ["POST /snapshot", " ".repeat(5000), 413],
    ["GET /backup", "", 405],
    ["GET /b/storage", "", 404],
  ];
  for (const [line, body, status, token] of refusals) {
    const refusal = { status, code: expect.any(String), message: expect.any(String) };
    expect(await ask(endpoint, line, { body, token }), `${line} ${body}`).toMatchObject(refusal);
  }
  expect(door.calls).toEqual([]);

  for (const [line, body, answer] of [
    ["GET /storage?guest=a", "", { status: 200, route: "storage" }],
    ["POST /snapshot", "", { status: 200, route: "snapshot", name: "" }],
    ["POST /snapshot", '{"name":"v1"}', { status: 200, name: "v1" }],
    ["POST /rollback", '{"snapshot":"v1"}', { status: 202, route: "rollback", name: "v1" }],
    ["POST /backup", "", { status: 202, route: "backup" }],
    ["GET /backup/due", "", { status: 200, route: "backupDue" }],
    ["GET /backup/status", "", { status: 200, route: "backupStatus" }],
    ["GET /restore-test/status", "", { status: 200, route: "restoreTestStatus" }],
  ]) {
    expect(await ask(endpoint, line, { body })).toMatchObject({ id: "a", headers: { connection: "close" }, ...answer });
  }

  const listen = { host: "127.0.0.1", port: Number(new URL(endpoint.url).port) };
  await expect(openDoor(scratch(), { listen }).endpoint("host")).rejects.toThrow(/cannot listen.*EADDRINUSE/);
  await door.close();
  expect(await openDoor(directory).endpoint("host")).toEqual(endpoint);
  expect(await curl(endpoint)).toBe('{"route":"storage","id":"a"}\n');
});

it("keeps a greedy guest from the others' share, and the host's secrets from all", async () => {
  const slow = deferred();
  const overrides = {
    snapshot: () => slow.promise,
    backup: () => Promise.reject(new HostlerError("limit_exceeded", "soon", { details: { retryAfterSec: "90" } })),
    backupDue: () => readFileSync("/a/secret/path"),
  };
  const endpoint = await openDoor(scratch(), { overrides }).endpoint("host");
  expect(await ask(endpoint, "POST /backup")).toMatchObject({ status: 429, headers: { "retry-after": "90" } });
  expect(await ask(endpoint, "GET /backup/due")).toMatchObject({
    status: 500,
    message: expect.not.stringContaining("secret"),
  });

  const waiting = Array.from({ length: 9 }, () => ask(endpoint, "POST /snapshot"));
  expect(await Promise.race(waiting)).toMatchObject({ status: 429, message: expect.stringContaining("at once") });
  const silent = Array.from({ length: 300 }, () =>
    connect(new URL(endpoint.url).port, "127.0.0.1").on("error", () => {}),
  );
  await once(silent[0].resume(), "close");
  expect(await ask(endpoint, "GET /storage", { token: "token-of-b" })).toMatchObject({ status: 200, id: "b" });
  slow.resolve({});
  expect((await Promise.all(waiting)).filter(({ status }) => status === 200)).toHaveLength(8);

  await expect
    .poll(() => Promise.all(Array.from({ length: 20 }, () => ask(endpoint, "GET /storage"))), { interval: 1 })
    .toContainEqual(expect.objectContaining({ status: 429, headers: expect.objectContaining({ "retry-after": "1" }) }));
  expect(await ask(endpoint, "GET /storage", { token: "token-of-b" })).toMatchObject({ status: 200 });
  const rate = new RateLimit({ burst: 2, perSecond: 1 });
  expect([0, 0, 0, 400, 1000, 1000].map((now) => rate.take("a", now))).toEqual([0, 0, 1000, 600, 0, 1000]);
});

it("reads any arguments as a plain name, or refuses them", () => {
  const key = fc.constantFrom("name", "snapshot", "id", "guest", "toString", "__proto__");
  const body = fc.oneof(
    fc.json(),
    fc.string(),
    fc.dictionary(key, fc.oneof(fc.string(), fc.jsonValue())).map(JSON.stringify),
  );
  const property = fc.property(fc.oneof(fc.constant(""), fc.string()), body, (query, written) => {
    try {
      return /^(\w[\w.-]*)?$/.test(readArguments(ROUTES.get("/snapshot"), "a", query, Buffer.from(written)));
    } catch (error) {
      return error instanceof HostlerError;
    }
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

it("is reached through a closed link, also after the router's death, and by no more than a share of connections", async () => {
  const [directory, ids] = [scratch(), new UserNamespace()];
  const program = join(process.cwd(), "dist/router.cjs");
  const networks = new RoutedNetworks({ directory: join(directory, "network"), program, ids, log });
  const router = () => JSON.parse(readFileSync(join(directory, "network/router.json"), "utf8")).process;
  const guest = capture(["unshare", "--net", "sh", "-c", "echo; read _"], { input: null });
  await once(guest.child.stdout, "data");
  const inside = ["nsenter", `--net=/proc/${guest.child.pid}/ns/net`];
  const endpoint = await openDoor(join(directory, "guests"), { networks }).endpoint("link");
  const link = networks.open({ names: [], ranges: [] });
  onTestFinished(async () => {
    guest.child.stdin.end();
    await link.close();
    await networks.close();
  });
  await link.plug({ process: identify(guest.child.pid) });
  expect(await curl(endpoint, inside)).toContain('"id":"a"');

  await killAndWait(router());
  await expect.poll(() => curl(endpoint, inside)).toContain('"id":"a"');

  const { hostname, port } = new URL(endpoint.url);
  const hog = `for n in {1..16}; do exec {fd}<>/dev/tcp/${hostname}/${port}; done; "$@"`;
  expect(await curl(endpoint, [...inside, "bash", "-c", hog, "bash"])).toMatch(/^curl: \(35\)/);
  await expect.poll(() => curl(endpoint, inside)).toContain('"id":"a"');
  expect((await networks.traffic()).get(link.slot).visits).toBe(0);
});
