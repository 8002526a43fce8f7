import { chmodSync, chownSync, copyFileSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { TestAgent } from "./agent.js";

export const TESTER_ID = 61_234;

/**
 * An agent of a user who exists only in that agent's mount namespace, with the checkout where that user can read it.
 * `tun` is the mode that /dev/net/tun has there. Most distributions give it 666.
 */
export function prepareUnprivileged({ subordinateIds = true, tun = "666", ...options }) {
  const agent = new TestAgent({ ...options, seeded: false });
  const at = (name) => join(agent.root, name);
  chmodSync(agent.root, 0o755);
  chownSync(agent.home, TESTER_ID, TESTER_ID);
  mkdirSync(at("checkout"));
  copyFileSync(process.execPath, at("node"));
  writeFileSync(
    at("passwd"),
    `${readFileSync("/etc/passwd")}tester:x:${TESTER_ID}:${TESTER_ID}::${agent.home}:/bin/sh\n`,
  );
  writeFileSync(at("subids"), subordinateIds ? "tester:1900000000:65536\n" : "");
  const script = `set -e; cd "$1"
    mount --bind "$2" checkout; mount --bind passwd /etc/passwd; mount --bind subids /etc/subuid; mount --bind subids /etc/subgid
    mount -t tmpfs tmpfs /dev/net; mknod -m ${tun} /dev/net/tun c 10 200
    shift 2; exec setpriv --reuid=${TESTER_ID} --regid=${TESTER_ID} --clear-groups "$@"`;
  agent.configure(readFileSync(join(agent.home, "hostler.toml"), "utf8").replaceAll(process.cwd(), at("checkout")));
  agent.command = [
    "unshare",
    "--mount",
    "sh",
    "-c",
    script,
    "sh",
    agent.root,
    process.cwd(),
    at("node"),
    at("checkout/dist/hostler.cjs"),
  ];
  Object.assign(agent.env, { HOME: agent.home, PATH: "/usr/local/bin:/usr/bin:/bin" });
  return agent;
}

export function unprivilegedAgent(options) {
  const agent = prepareUnprivileged(options);
  onTestFinished(() => agent.dispose(), 120_000);
  return agent.start();
}
