import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { expect, it } from "vitest";
import { capture, ownAgent, scratch } from "../support/agent.js";

const PROGRAM = `
import { subscribe } from "node:diagnostics_channel";
import { Sandbox } from "e2b";
const protocols = new Set();
subscribe("undici:client:connected", ({ socket }) => protocols.add(socket.alpnProtocol));
const sandbox = await Sandbox.create("minimal");
await sandbox.files.write("a", new Blob(["x".repeat(3e6)]).stream(), { gzip: true });
await sandbox.files.write("www/index.html", "page");
await (await sandbox.commands.run("yes", { background: true })).disconnect();
const { stdout } = await sandbox.commands.run("httpd -h www; wc -c < a");
const refusal = await sandbox.files.write("www", "x".repeat(3e6)).catch(({ name }) => name);
const { length } = await sandbox.files.read("a");
console.log(JSON.stringify({ stdout, length, refusal, host: sandbox.getHost(80), protocols: [...protocols] }));`;

it("serves the SDK over TLS and HTTP/2, with ports under a domain of its own", async () => {
  const folder = scratch();
  const [cert, key] = [join(folder, "cert.pem"), join(folder, "key.pem")];
  const request =
    "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=agent -addext subjectAltName=IP:127.0.0.1,DNS:*.boxes.test";
  execFileSync("openssl", [...request.split(" "), "-keyout", key, "-out", cert], { stdio: "ignore" });
  const listener = `[agent]\nlisten = "127.0.0.1:0"\ntls_cert = "${cert}"\ntls_key = "${key}"`;
  const agent = await ownAgent({ config: `${listener}\n[e2b]\ndomain = "boxes.test"\n[sandbox]\npool = 0` });
  const { listen } = await agent.hostler.info();
  const env = {
    NODE_EXTRA_CA_CERTS: cert,
    E2B_API_URL: `https://${listen}`,
    E2B_SANDBOX_URL: `https://${listen}`,
    E2B_API_KEY: (await agent.cli(["token", "create"])).stdout.trim(),
  };
  const { stdout, stderr } = await capture([process.execPath, "--input-type=module", "-e", PROGRAM], { env });
  expect(stderr).toBe("");
  const { host, ...results } = JSON.parse(stdout);
  expect(results).toEqual({ stdout: "3000000\n", length: 3e6, refusal: "InvalidArgumentError", protocols: ["h2"] });
  const curl = ["curl", "-s", "--noproxy", "*", "--cacert", cert, "--connect-to", `::${listen}`, `https://${host}/`];
  expect((await capture(curl)).stdout).toBe("page");
});
