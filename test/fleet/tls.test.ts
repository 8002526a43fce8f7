import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it, onTestFinished } from "vitest";
import { CLI, capture, scratch } from "../support/agent.js";
import { Fleet } from "../support/fleet.js";

const PROGRAM = `
import { Sandbox } from "e2b";
const sandbox = await Sandbox.create("minimal");
await sandbox.commands.run("mkdir www; echo page > www/index.html; httpd -h www");
console.log(sandbox.getHost(80));`;

it("takes the operator's certificate, and a new one without a restart", async () => {
  const [cert, key] = ["cert.pem", "key.pem"].map((name) => join(scratch(), name));
  const names = `subjectAltName=DNS:*.boxes.test,IP:127.0.0.1,${Array.from({ length: 16 }, (_, block) => `IP:198.18.${block}.1`)}`;
  const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=hub -addext ${names}`;
  const issue = () =>
    execFileSync("openssl", [...request.split(" "), "-keyout", key, "-out", cert], { stdio: "ignore" });
  issue();
  const fleet = await new Fleet({
    flags: ["--tls-cert", cert, "--tls-key", key, "--e2b-domain", "boxes.test"],
  }).start();
  onTestFinished(() => fleet.dispose());
  await expect(fleet.hostler.list()).rejects.toThrow(/self.signed/);

  const host = await (await fleet.machine("alpha")).start();
  expect(await host.join(await fleet.newToken("--join"), [], { NODE_EXTRA_CA_CERTS: cert })).toMatchObject({ code: 0 });
  const env = {
    NODE_EXTRA_CA_CERTS: cert,
    E2B_API_URL: fleet.url(),
    E2B_SANDBOX_URL: fleet.url(),
    E2B_API_KEY: fleet.token,
  };
  const { stdout: name, stderr } = await capture([process.execPath, "--input-type=module", "-e", PROGRAM], { env });
  expect(stderr).toBe("");
  const curl = ["curl", "-s", "--noproxy", "*", "--cacert", cert, "--connect-to", `::127.0.0.1:${fleet.ports[0]}`];
  expect((await capture([...curl, `https://${name.trim()}/`])).stdout).toBe("page\n");

  issue();
  process.kill(fleet.hubs[0].pid, "SIGHUP");
  await expect
    .poll(() => fleet.client(fleet.token, { tls: { ca: readFileSync(cert, "utf8") } }).list())
    .toHaveLength(1);
});

it("names the package of a broker that is not installed", async () => {
  const hidden = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /usr/sbin && exec "$@"', "sh"];
  const { code, stderr } = await capture([...hidden, process.execPath, CLI, "hub", "--listen", "127.0.0.1:0"], {
    env: { ...process.env, HOSTLER_HOME: scratch(), HOSTLER_SETUP: "" },
  });
  expect([code, stderr]).toEqual([125, expect.stringMatching(/apt-get install.* nats-server/)]);
});
