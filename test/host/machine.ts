import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { onTestFinished } from "vitest";
import { CLI, capture, TestAgent } from "../support/agent.js";
import { TESTER_ID } from "../support/unprivileged.js";

const SET_UP = `set -e
  mount -t tmpfs -o mode=755 own /run
  for each in /etc /usr/local /var/lib; do
    mkdir -p /run/upper$each /run/work$each
    mount -t overlay -o lowerdir=$each,upperdir=/run/upper$each,workdir=/run/work$each own $each
  done
  mkdir /run/checkout; mount --bind "$1" /run/checkout; touch /run/node; mount --bind "$2" /run/node
  for each in /sys/block /sys/class; do mount -t tmpfs -o mode=755 own $each; done
  echo; read _`;

/** A mount namespace in which system folders can be written to, and are forgotten when the test ends. */
export async function ownMachine() {
  const holder = spawn("unshare", ["--mount", "sh", "-c", SET_UP, "sh", process.cwd(), process.execPath]);
  onTestFinished(() => void holder.stdin.end());
  await once(holder.stdout, "data");
  const enter = ["nsenter", "-m", "-t", `${holder.pid}`];
  const at = (path) => `/proc/${holder.pid}/root${path}`;
  const machine = {
    enter,
    at,
    read: (path) => readFileSync(at(path), "utf8"),
    sh: (script) => execFileSync(enter[0], [...enter.slice(1), "sh", "-ec", script], { encoding: "utf8" }).trim(),
    write(path, text, mode = 0o644) {
      mkdirSync(dirname(at(path)), { recursive: true });
      writeFileSync(at(path), text, { mode });
    },
    program: (name, script) => machine.write(`/usr/local/bin/${name}`, `#!/bin/sh\n${script}\n`, 0o755),
    /** Not yet started. It has no workloads, so a kill leaves nothing behind. */
    agent(config) {
      const env = { PATH: "/usr/local/bin:/usr/bin:/bin" };
      const agent = new TestAgent({ config, env, seeded: false, command: [...enter, process.execPath, CLI] });
      onTestFinished(async () => {
        if (agent.running) await agent.kill();
        execFileSync("rm", ["-r", agent.root]);
      });
      return agent;
    },
    /** The helper's answer, or its error as text, to a caller who came through sudo. */
    async ask(verb, request) {
      const env = { PATH: process.env.PATH, SUDO_UID: `${TESTER_ID}`, SUDO_GID: `${TESTER_ID}` };
      const argv = [...enter, process.execPath, resolve("dist/helper.cjs"), verb];
      const { stdout } = await capture(argv, { env, input: JSON.stringify({ format: 1, ...request }) });
      const { answer, error } = JSON.parse(stdout);
      return answer ?? `${error.code}: ${error.message}`;
    },
  };
  return machine;
}
