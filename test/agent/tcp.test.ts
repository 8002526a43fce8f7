import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect } from "node:http2";
import { createServer } from "node:net";
import { join } from "node:path";
import { Code, createClient } from "@connectrpc/connect";
import { createGrpcTransport } from "@connectrpc/connect-node";
import { Hostler } from "hostler";
import { expect, it, onTestFinished, vi } from "vitest";
import { HttpFront } from "../../src/http/front.js";
import { HostAgentService } from "../../src/wire/gen/hostagent/v1/hostagent_pb.js";
import { ownAgent, scratch } from "../support/agent.js";
import { testBudget } from "../support/budget.js";

it("demands a token on TCP, serves gRPC, and keeps the host from remote callers", async () => {
  const agent = await ownAgent({ config: '[agent]\nlisten = "127.0.0.1:0"\n[sandbox]\npool = 0' });
  const url = `http://${(await agent.hostler.info()).listen}`;
  const token = (await agent.cli(["token", "create", "--label", "ci"])).stdout.trim();
  const grpc = createClient(HostAgentService, createGrpcTransport({ baseUrl: url, idleConnectionTimeoutMs: 100 }));

  await expect(new Hostler({ url, token: "wrong" }).list()).rejects.toMatchObject({ code: "unauthenticated" });
  await expect(grpc.listSandboxes({})).rejects.toMatchObject({ code: Code.Unauthenticated });
  await using remote = new Hostler({ url, token });
  const sandbox = await remote.create({ preferHostImage: true });
  expect(sandbox.info.image).toBe("minimal");
  const { exitCode } = await grpc.exec(
    { sandboxId: sandbox.id, cmd: "false" },
    { headers: { authorization: `Bearer ${token}` } },
  );
  expect(exitCode).toBe(1);

  const local = await agent.sandbox({ image: "host", mounts: [{ source: "/tmp", target: "/mnt" }] });
  await local.snapshot("of-host");
  for (const call of [
    () => remote.create({ image: "host" }),
    () => remote.create({ template: "of-host" }),
    () => remote.create({ mounts: [{ source: "/etc", target: "/mnt" }] }),
    () => remote.images.import("/etc/passwd", "stolen"),
    () => remote.rpc.host.createToken({}),
    async () => (await remote.get(local.id)).fork(),
  ]) {
    await expect(call()).rejects.toMatchObject({ code: "forbidden" });
  }

  const [{ id }] = JSON.parse((await agent.cli(["token", "ls", "--json"])).stdout);
  await agent.cli(["token", "rm", id]);
  await expect(remote.list()).rejects.toMatchObject({ code: "unauthenticated" });
  expect(agent.log + readFileSync(join(agent.home, "state.db"), "latin1")).not.toContain(token);
});

it("takes a client certificate in place of a token", async () => {
  const folder = scratch();
  const issue = (name, ...extra) => {
    const args = [
      "-x509",
      "-newkey",
      "ec",
      "-pkeyopt",
      "ec_paramgen_curve:P-256",
      "-nodes",
      "-subj",
      `/CN=${name}`,
      ...extra,
    ];
    execFileSync("openssl", ["req", ...args, "-keyout", `${name}.key`, "-out", `${name}.pem`], {
      cwd: folder,
      stdio: "pipe",
    });
    return {
      cert: readFileSync(join(folder, `${name}.pem`), "utf8"),
      key: readFileSync(join(folder, `${name}.key`), "utf8"),
    };
  };
  const signed = ["-CA", "ca.pem", "-CAkey", "ca.key"];
  const [{ cert: ca }] = [issue("ca"), issue("server", ...signed, "-addext", "subjectAltName=IP:127.0.0.1")];
  const tls = `tls_cert = "${folder}/server.pem"\ntls_key = "${folder}/server.key"\ntls_client_ca = "${folder}/ca.pem"`;
  const agent = await ownAgent({ config: `[agent]\nlisten = "127.0.0.1:0"\n${tls}` });
  const url = `https://${(await agent.hostler.info()).listen}`;

  expect(await new Hostler({ url, tls: { ca, ...issue("friend", ...signed) } }).list()).toEqual([]);
  const grpc = createGrpcTransport({
    baseUrl: url,
    idleConnectionTimeoutMs: 100,
    nodeOptions: { ca, ...issue("plane", ...signed) },
  });
  expect((await createClient(HostAgentService, grpc).listSandboxes({})).sandboxes).toEqual([]);
  await expect(new Hostler({ url, tls: { ca } }).list()).rejects.toMatchObject({ code: "unauthenticated" });
  await expect(new Hostler({ url, tls: { ca, ...issue("stranger") } }).list()).rejects.toThrow();
});

it("hangs up on an HTTP/2 connection that has no stream, and on no other", async () => {
  const front = new HttpFront(
    testBudget(),
    (_request, response) => void response.write("begun"),
    () => false,
  );
  const server = createServer(front.accept).listen(0, "127.0.0.1");
  await once(server, "listening");
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  onTestFinished(() => Promise.all([vi.useRealTimers(), server.close(), front.close()]));
  const [silent, busy] = [1, 2].map(() => connect(`http://127.0.0.1:${server.address().port}`).on("error", () => {}));
  await Promise.all([
    once(silent, "remoteSettings"),
    once(
      busy.request().on("error", () => {}),
      "data",
    ),
  ]);
  vi.advanceTimersByTime(3_600_000);
  await once(silent, "close");
  expect(await new Promise((resolve) => busy.ping(resolve))).toBe(null);
});
