import { execFileSync, spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll } from "vitest";
import { until } from "../../src/wire/deadline.js";

export const LOGIN = { user: "puller", password: "s3cret" };
const OCI = "application/vnd.oci.image";
const digestOf = (bytes) => `sha256:${createHash("sha256").update(bytes).digest("hex")}`;

/** A tar of `[name, {type, content, link, uid, mode}]` entries, written by hand so that it can hold what tar would not. */
export function tarOf(entries) {
  const blocks = entries.flatMap(([name, { type = "0", content = "", link = "", uid = 0, mode = 0o755 } = {}]) => {
    const [header, body] = [Buffer.alloc(512), Buffer.from(content)];
    const octal = (value, at, width) => header.write(value.toString(8).padStart(width - 1, "0"), at);
    header.write(name, 0);
    for (const [value, at, width] of [
      [mode, 100, 8],
      [uid, 108, 8],
      [uid, 116, 8],
      [body.length, 124, 12],
      [1e9, 136, 12],
    ])
      octal(value, at, width);
    header.write(`        ${type}${link}`, 148);
    header.write("ustar\x0000", 257);
    octal(
      header.reduce((sum, byte) => sum + byte, 0),
      148,
      7,
    );
    header[154] = 0;
    return [header, body, Buffer.alloc(-body.length & 511)];
  });
  return Buffer.concat([...blocks, Buffer.alloc(1024)]);
}

/** Debian's docker-registry on loopback, with a password, for the enclosing file. */
export function sharedRegistry(port) {
  const folder = mkdtempSync(join(tmpdir(), "hostler-registry-"));
  const host = `127.0.0.1:${port}`;
  const auth = btoa(`${LOGIN.user}:${LOGIN.password}`);
  let server;

  beforeAll(async () => {
    const salt = "$2b$04$abcdefghijklmnopqrstuu";
    const hash = execFileSync("perl", ["-e", "print crypt($ARGV[0], $ARGV[1])", LOGIN.password, salt]);
    writeFileSync(join(folder, "htpasswd"), `${LOGIN.user}:${hash}\n`);
    const settings = {
      version: "0.1",
      storage: { filesystem: { rootdirectory: folder } },
      http: { addr: host },
      auth: { htpasswd: { realm: "test", path: join(folder, "htpasswd") } },
    };
    writeFileSync(join(folder, "config.yml"), JSON.stringify(settings));
    server = spawn("docker-registry", ["serve", join(folder, "config.yml")], { stdio: "ignore" });
    await until({ ms: 30_000, waitingFor: "the registry" }, () => fetch(`http://${host}/`).catch(() => undefined));
  });
  afterAll(async () => {
    server.kill();
    await once(server, "exit");
    rmSync(folder, { recursive: true });
  });

  async function call(method, url, body, type = "application/octet-stream") {
    const response = await fetch(new URL(url, `http://${host}`), {
      method,
      body,
      headers: { authorization: `Basic ${auth}`, "content-type": type },
    });
    if (!response.ok) throw new Error(`${method} ${url}: ${await response.text()}`);
    return response;
  }

  async function blob(name, mediaType, bytes) {
    const location = (await call("POST", `/v2/${name}/blobs/uploads/`)).headers.get("location");
    await call("PUT", `${location}&digest=${digestOf(bytes)}`, bytes);
    return { mediaType, digest: digestOf(bytes), size: bytes.length };
  }

  async function manifest(name, tag, mediaType, content) {
    const bytes = Buffer.from(JSON.stringify({ schemaVersion: 2, mediaType, ...content }));
    await call("PUT", `/v2/${name}/manifests/${tag}`, bytes, mediaType);
    return { mediaType, digest: digestOf(bytes), size: bytes.length };
  }

  const dockerConfig = join(folder, "docker");
  mkdirSync(dockerConfig);
  const storeLogin = (content = { auths: { [host]: { auth } } }) =>
    writeFileSync(join(dockerConfig, "config.json"), JSON.stringify(content));
  storeLogin();

  return {
    host,
    dockerConfig,
    storeLogin,
    blobPath: (digest) => join(folder, "docker/registry/v2/blobs/sha256", digest.slice(7, 9), digest.slice(7), "data"),
    /** `layers` are `[tar, compressor]`. */
    async push(name, tag, layers, { architecture = "amd64", config = {} } = {}) {
      const descriptors = [];
      for (const [tar, tool = "gzip"] of layers) {
        descriptors.push(
          await blob(
            name,
            `${OCI}.layer.v1.tar+${tool}`,
            execFileSync(tool, ["-1c"], { input: tar, maxBuffer: 1 << 30 }),
          ),
        );
      }
      const settings = {
        architecture,
        os: "linux",
        config,
        rootfs: { type: "layers", diff_ids: layers.map(([tar]) => digestOf(tar)) },
      };
      const image = {
        config: await blob(name, `${OCI}.config.v1+json`, Buffer.from(JSON.stringify(settings))),
        layers: descriptors,
      };
      return {
        ...(await manifest(name, tag, `${OCI}.manifest.v1+json`, image)),
        platform: { architecture, os: "linux" },
        layers: descriptors,
      };
    },
    pushIndex: (name, tag, images) =>
      manifest(name, tag, `${OCI}.index.v1+json`, { manifests: images.map(({ layers, ...entry }) => entry) }),
  };
}
