import { chmodSync, mkdirSync, readFileSync, readlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { stringify } from "smol-toml";
import { expect } from "vitest";
import { allProcesses } from "../../src/linux/processes.js";

/** A server that says `ready`, echoes its console, and ends on `quit`, `exit N` or SIGTERM. */
export const ECHO_SERVER = `trap 'echo saved on TERM; exit 0' TERM
echo "ready as $(id -u) in $PWD"
while :; do
  read -r line || continue
  case $line in quit) echo saved on quit; exit 0;; exit*) exit "\${line#exit }";; *) echo "you said $line";; esac
done`;

/** The instances of an agent's configuration, and their folders. */
export class Declarations {
  #tables = new Map();

  constructor(agent, head = {}) {
    this.agent = agent;
    this.head = head;
  }

  root(id) {
    return join(this.agent.root, "roots", id);
  }

  /** Writes the file and no more. A `script` becomes the root's executable. */
  write(id, { script, ...table }) {
    mkdirSync(this.root(id), { recursive: true });
    chmodSync(this.agent.root, 0o755);
    if (script) writeFileSync(join(this.root(id), "server"), `#!/bin/bash\n${script}\n`, { mode: 0o755 });
    const all = { id, root: this.root(id), ...(script && { executable: "./server" }), ...table };
    this.#tables.set(id, JSON.parse(JSON.stringify(all)));
    this.#save();
  }

  async add(id, table) {
    this.write(id, table);
    await this.agent.hostler.instances.reload();
    return this.agent.hostler.instances.get(id);
  }

  async started(id, table) {
    const instance = await this.add(id, table);
    await instance.start();
    await instance.ready();
    return instance;
  }

  drop(id) {
    this.#tables.delete(id);
    this.#save();
  }

  /** The host's pids of what runs in an instance's root. */
  pids(id) {
    const inRoot = ({ pid, state }) => {
      try {
        return state !== "Z" && readlinkSync(`/proc/${pid}/cwd`) === this.root(id);
      } catch {
        return false;
      }
    };
    return allProcesses()
      .filter(inRoot)
      .map(({ pid }) => pid);
  }

  keeper(id) {
    return JSON.parse(readFileSync(join(this.agent.home, "keepers", id, "machine.json"), "utf8"));
  }

  #save() {
    this.agent.configure(stringify({ sandbox: { pool: 0 }, ...this.head, instance: [...this.#tables.values()] }));
  }
}

export function untilState(instance, state) {
  return expect.poll(async () => (await instance.refresh()).state, { timeout: 60_000 }).toBe(state);
}

export function untilLogged(instance, text) {
  return expect.poll(async () => (await instance.logs()).join("\n")).toContain(text);
}
