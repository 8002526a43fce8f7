// A login to Docker Hub in Debian's docker-credential-pass. A proxy on loopback answers for Docker Hub.
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { createServer, request } from "node:http";
import { expect, it, onTestFinished } from "vitest";
import { CREDENTIAL_HELPERS } from "../../scripts/fixtures.js";
import { ownAgent, scratch } from "../support/agent.js";
import { LOGIN, sharedRegistry, tarOf } from "../support/registry.js";

const registry = sharedRegistry(5072);

/** It refuses TLS, so that skopeo falls back to plain HTTP for a registry that is listed as insecure. */
async function proxyToRegistry() {
  const proxy = createServer(({ url, method, headers }, response) => {
    const pass = (answer) => answer.pipe(response.writeHead(answer.statusCode, answer.headers));
    request(`http://${registry.host}${new URL(url).pathname}`, { method, headers }, pass).end();
  }).listen(0, "127.0.0.1");
  await once(proxy, "listening");
  onTestFinished(() => proxy.close());
  return `http://127.0.0.1:${proxy.address().port}`;
}

it("finds the login that `docker login` gave to a helper", async () => {
  const proxy = await proxyToRegistry();
  const folder = scratch();
  const env = {
    PATH: `${CREDENTIAL_HELPERS}:${process.env.PATH}`,
    DOCKER_CONFIG: registry.dockerConfig,
    GNUPGHOME: folder,
    PASSWORD_STORE_DIR: `${folder}/store`,
    HTTP_PROXY: proxy,
    HTTPS_PROXY: proxy,
    NO_PROXY: "nowhere.invalid",
  };
  const sh = (line, input) => execFileSync("sh", ["-ec", line], { env, input, stdio: "pipe" });
  onTestFinished(() => void sh("gpgconf --kill all"));
  sh("gpg --batch --passphrase '' --quick-generate-key tester future-default; pass init tester");
  await registry.push("library/private", "1", [[tarOf([["file"]])]]);
  const agent = await ownAgent({ env, config: '[images]\ninsecure_registries = ["docker.io"]\n[sandbox]\npool = 0' });
  const pull = () => agent.hostler.images.pull("private:1");

  registry.storeLogin({ credsStore: "pass" });
  await expect(pull()).rejects.toMatchObject({ code: "forbidden", message: expect.stringContaining("docker login") });
  const server = "https://index.docker.io/v1/";
  sh(
    "docker-credential-pass store",
    JSON.stringify({ ServerURL: server, Username: LOGIN.user, Secret: LOGIN.password }),
  );
  for (const config of [{ credsStore: "pass", auths: { [server]: {} } }, { credHelpers: { [server]: "pass" } }]) {
    registry.storeLogin(config);
    expect((await pull()).name).toBe("private:1");
  }
  registry.storeLogin({ credsStore: "absent" });
  await expect(pull()).rejects.toThrow(/"docker-credential-absent" is not installed/);
  expect(agent.log).not.toContain(LOGIN.password);
});
