// Servers for offsite backups, on loopback: OpenSSH's sshd, and s3rver over TLS.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import S3rver from "s3rver";
import { killSession } from "../../src/linux/processes.js";
import { locate } from "../../src/linux/tool.js";
import { until } from "../../src/wire/deadline.js";

function remoteSpec(type, durableId, more) {
  const policy = { keep: {}, isDefault: false, schedulable: true };
  const fixed = { label: type, path: "", class: "slow", role: "offsite", state: "attached", credentials: {} };
  return { id: type, type, durableId, policy, ...fixed, ...more };
}

export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

export function sshKeyPair(path) {
  execFileSync("ssh-keygen", ["-q", "-t", "ed25519", "-N", "", "-f", path]);
  return { privateKey: readFileSync(path, "utf8"), publicKey: readFileSync(`${path}.pub`, "utf8").trim() };
}

/** Lets root in with `privateKey`, for SFTP only. `spec(path)` declares a folder of this machine as a target. */
export async function startSshd(folder) {
  mkdirSync(folder, { recursive: true });
  const port = await freePort();
  const hostKey = sshKeyPair(join(folder, "host")).publicKey;
  const { privateKey } = sshKeyPair(join(folder, "client"));
  const settings = [
    `ListenAddress 127.0.0.1:${port}`,
    `HostKey ${folder}/host`,
    `AuthorizedKeysFile ${folder}/client.pub`,
    "StrictModes no",
    "PidFile none",
    // The default exchange takes ten times as long.
    "KexAlgorithms curve25519-sha256",
    "Subsystem sftp internal-sftp",
    "ForceCommand internal-sftp",
    "DisableForwarding yes",
  ];
  writeFileSync(join(folder, "sshd_config"), settings.join("\n"));
  // It insists on /run/sshd, which it gets in a mount namespace of its own.
  const script = 'mount -t tmpfs -o mode=755 tmpfs /run && mkdir /run/sshd && exec "$@"';
  const sshd = [locate("sshd", "test backups over SFTP"), "-D", "-e", "-f", join(folder, "sshd_config")];
  const mortal = ["setpriv", "--pdeathsig", "KILL", ...sshd];
  const server = spawn("unshare", ["--mount", "sh", "-c", script, "sh", ...mortal], { detached: true });
  let log = "";
  server.stderr.on("data", (text) => {
    log += text;
  });
  await until({ ms: 30_000, waitingFor: "sshd" }, () => {
    if (server.exitCode !== null) throw new Error(`sshd ended: ${log}`);
    return log.includes("Server listening");
  });
  const url = (path) => `sftp://root@127.0.0.1:${port}${path.split("/").map(encodeURIComponent).join("/")}`;
  return {
    port,
    hostKey,
    privateKey,
    url,
    spec: (path, more) => remoteSpec("sftp", url(path), { hostKey, credentials: { privateKey }, ...more }),
    stop: () => killSession(server.pid),
  };
}

/**
 * Has the bucket `backups`. It checks the access key's id but no signature. It cannot decode the signed chunks that
 * restic sends over plain HTTP, hence TLS. It runs in this process, which must not block while restic talks to it.
 */
export async function startS3(folder) {
  mkdirSync(folder, { recursive: true });
  const subject = ["-subj", "/CN=s3", "-addext", "subjectAltName=IP:127.0.0.1"];
  const key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-keyout", "key.pem"];
  execFileSync("openssl", ["req", "-x509", ...key, ...subject, "-out", "cert.pem"], { cwd: folder, stdio: "ignore" });
  const caCertificate = readFileSync(join(folder, "cert.pem"), "utf8");
  const server = new S3rver({
    address: "127.0.0.1",
    port: 0,
    silent: true,
    vhostBuckets: false,
    directory: join(folder, "data"),
    configureBuckets: [{ name: "backups" }],
    key: readFileSync(join(folder, "key.pem")),
    cert: caCertificate,
  });
  const { port } = await server.run();
  const credentials = { accessKeyId: "S3RVER", secretAccessKey: "S3RVER" };
  const url = (prefix) => `https://127.0.0.1:${port}/backups/${prefix}`;
  return {
    port,
    credentials,
    caCertificate,
    url,
    /** The emitter of its requests. */
    http: server.httpServer,
    spec: (prefix, more) => remoteSpec("s3", url(prefix), { caCertificate, credentials, ...more }),
    stop: () => {
      server.httpServer.closeAllConnections();
      return server.close();
    },
  };
}
