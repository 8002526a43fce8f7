import { execFileSync, spawnSync } from "node:child_process";
import { randomUUID } from "node:crypto";
import { closeSync, copyFileSync, mkdtempSync, openSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { expect } from "vitest";
import { Helper } from "../../src/linux/helper.js";
import { ioctlValue } from "../../src/linux/libc.js";
import { allMounts } from "../../src/linux/mount-table.js";
import { Sealer } from "../../src/storage/sealer.js";
import { Targets } from "../../src/storage/targets/targets.js";

const [LOOP_CLR_FD, LOOP_SET_CAPACITY] = [0x4c01, 0x4c07];

export const HELPER = resolve("dist/helper.cjs");

export const run = (...argv) => execFileSync(argv[0], argv.slice(1), { encoding: "utf8", stdio: "pipe" }).trim();

export function spec(id, type, more = {}) {
  const policy = { keep: {}, isDefault: false, schedulable: true };
  const usual = { label: "", path: "", durableId: "", class: "slow", role: "backup", state: "attached" };
  return { id, type, policy, credentials: {}, ...usual, ...more };
}

/** An ext4 disk on a loop device. */
class Disk {
  uuid = randomUUID();
  node = "";
  devices = [];

  constructor(readonly image) {
    writeFileSync(image, "");
    truncateSync(image, 8 << 20);
    run("mkfs.ext4", "-q", "-U", this.uuid, image);
  }

  /** Each time it is another device, since the earlier ones stay taken. */
  plug() {
    this.backing = `${this.image}.${this.devices.length}`;
    copyFileSync(this.image, this.backing);
    this.node = run("losetup", "--find", "--show", this.backing);
    this.devices.push(openSync(this.node, "r"));
    return this;
  }

  /** The device loses its size under whoever has it mounted, and all its I/O fails. */
  unplug() {
    copyFileSync(this.backing, this.image);
    truncateSync(this.backing, 0);
    ioctlValue(this.devices.at(-1), LOOP_SET_CAPACITY, 0);
  }
}

/** A manifest with a quick watchdog, the real helper, and a folder that goes with all that was mounted in it. */
export class Rig {
  root = mkdtempSync(join(tmpdir(), "hostler-targets-"));
  rows = new Map();
  changes = [];
  calls = [];
  disks = [];

  constructor(readonly options = {}) {
    this.targets = this.#build();
  }

  at(...names) {
    return join(this.root, ...names);
  }

  disk() {
    this.disks.push(new Disk(this.at(`disk${this.disks.length}`)));
    return this.disks.at(-1);
  }

  async restart(meanwhile = () => {}) {
    await this.targets.close();
    meanwhile();
    this.targets = this.#build();
    await this.targets.open();
  }

  async becomes(id, state, detail = /(?:)/) {
    await expect.poll(() => this.targets.find(id)).toMatchObject({ state, detail: expect.stringMatching(detail) });
  }

  /** Uses a target until `end` is called. */
  borrow(id) {
    return new Promise((lent, refused) => {
      const using = this.targets.use(id, (place, lost) => {
        return new Promise((leave) => lent({ ...place, lost, end: () => Promise.all([leave(), using]) }));
      });
      using.catch(refused);
    });
  }

  #build() {
    const helper = new Helper(HELPER);
    const targets = new Targets({
      table: {
        all: () => [...this.rows.values()].map((row) => JSON.parse(row)),
        put: (key, row) => this.rows.set(key, JSON.stringify(row)),
        delete: (key) => this.rows.delete(key),
      },
      directory: this.at("mounts"),
      fstab: this.at("fstab"),
      sealer: new Sealer(this.at("key")),
      helper: { call: (verb, request) => this.calls.push(verb) && helper.call(verb, request) },
      changed: ({ spec, state }) => this.changes.push(`${spec.id} ${state}`),
      ...this.options,
      pace: { tick: 20, share: 20, ...this.options.pace },
    });
    void targets.open();
    return targets;
  }

  async [Symbol.asyncDispose]() {
    await Promise.allSettled(this.targets.all().map(({ spec }) => this.targets.forget(spec.id)));
    await this.targets.close();
    for (const { point } of allMounts().reverse()) if (point.startsWith(this.root)) run("umount", "-cil", point);
    for (const fd of this.disks.flatMap(({ devices }) => devices)) {
      ioctlValue(fd, LOOP_CLR_FD, 0);
      closeSync(fd);
    }
    spawnSync("chattr", ["-Rf", "-i", this.root]);
    rmSync(this.root, { recursive: true });
  }
}
