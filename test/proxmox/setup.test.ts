import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { stringify } from "smol-toml";
import { expect, it } from "vitest";
import { parseDesired } from "../../src/agent/config.js";
import { concernsOfNew, storageConcerns } from "../../src/core/authority/concerns.js";
import { readLabel, writeLabel } from "../../src/drivers/proxmox/notes.js";
import { CLI, capture, scratch } from "../support/agent.js";
import { BULK, HOT } from "./rig.js";

const ARCHIVE = "local:backup/vzdump-lxc-105-2026_01_31-12_00_00.tar.zst";
const specOf = (table) =>
  parseDesired(stringify({ instance: [{ id: "app", driver: "proxmox", ...table }] }), undefined).instances[0];

it("refuses what a Proxmox guest cannot have, and holds the hub's claims on what exists", () => {
  const refused = [
    [{ ports: ["80:80"], sleep_after: "1m" }, /ports is not for the proxmox driver[\s\S]*sleep_after/],
    [{ bootstrap: { a: 1 }, guest_api: true }, /cannot hand a guest a file/],
    [{ executable: "sh" }, /no console, commands or files/],
    [{ backup: { before: "sync" } }, /can have no hooks/],
    [{ backup: { exclude: ["*.log"] } }, /bulk volume/],
    [{ volumes: [{ ...BULK, backup: "usb" }] }, /vzdump saves only whole guests/],
    [{ volumes: ["/srv:/srv"] }, /folder of the host/],
    [{ volumes: ["db:/db"] }, /needs a size/],
    [{ volumes: [{ ...HOT, target: "/db,backup=0" }] }, /cannot mount on/],
    [{ vmid: 100, image: ARCHIVE }, /keep one/],
    [{ image: "debian:12" }, /must be an archive/],
    [{ cpus: 0.5 }, /whole number/],
    [{ driver: "container", image: "minimal", vmid: 100 }, /vmid is not for the container driver/],
  ];
  for (const [table, message] of refused) expect(() => specOf(table)).toThrow(message);
  const concerns = (table) =>
    concernsOfNew(specOf(table), {
      core: { volumes: { find: () => undefined } },
      isTaken: () => false,
      seriesOf: () => [],
    }).length;
  expect([{ volumes: [HOT] }, { vmid: 100 }, { image: ARCHIVE }].map(concerns)).toEqual([0, 1, 1]);
  const held = (isProxmox) =>
    ["nfs", "cifs", "pbs", "s3"].filter(
      (type) => storageConcerns(undefined, { type, class: "slow" }, isProxmox).length,
    );
  expect([held(true), held(false)]).toEqual([
    ["nfs", "cifs", "pbs"],
    ["nfs", "cifs"],
  ]);
});

it("reads back the facts that it writes in notes, and takes no other notes for them", () => {
  const text = fc.string({ unit: "grapheme" });
  const facts = fc.record({
    instance: text,
    lineage: text,
    storage: text,
    run: text,
    name: text,
    at: fc.nat(),
    order: fc.nat(),
  });
  const property = fc.property(facts, text, (some, other) => {
    const all = { ...some, cause: "owner", set: "" };
    expect(writeLabel(all, "k")).toMatch(/^[^\s{\\]+$/);
    expect([readLabel(writeLabel(all, "k")), readLabel(other)]).toEqual([{ facts: all, key: "k" }, undefined]);
  });
  fc.assert(property, { seed: 20_261_221, numRuns: 100 });
});

it("prints the token's commands, and builds the golden image, with no agent", async () => {
  const folder = scratch();
  const script = `#!/bin/sh
call="\${0##*/} $*"; echo "$call" | head -1 >> ${folder}/calls
if [ -e "${folder}/fail-$1" ]; then echo "cannot $1" >&2; exit 1; fi
case $call in pvesh*) echo 105;; vzdump*) echo "INFO: creating vzdump archive '/var/lib/vz/dump/${ARCHIVE.split("/")[1]}'";; esac`;
  for (const name of ["pvesh", "pct", "vzdump"]) writeFileSync(join(folder, name), script, { mode: 0o755 });
  const env = { ...process.env, PATH: `${folder}:${process.env.PATH}`, HOSTLER_HOME: join(folder, "absent") };
  const setup = async (...args) => {
    writeFileSync(join(folder, "calls"), "");
    const result = await capture([process.execPath, CLI, "setup", "proxmox", ...args], { env });
    const calls = readFileSync(join(folder, "calls"), "utf8");
    return { ...result, calls, verbs: calls.match(/^\w+ \w+/gm)?.join(", ") };
  };
  expect((await setup()).stdout).toMatch(
    /^pveum role add HostlerGuests[\s\S]*^pveum user token add hostler@pve agent/m,
  );

  const golden = ["--golden", "local:vztmpl/debian-12-standard_12.7-1_amd64.tar.zst"];
  const built = await setup(...golden);
  expect(built).toMatchObject({ code: 0, stdout: `golden = "${ARCHIVE}"\n` });
  expect(built.verbs).toBe("pvesh get, pct create, pct start, pct exec, pct shutdown, vzdump 105, pct destroy");
  expect(built.calls).toContain("--unprivileged 1 --features nesting=1,keyctl=1");
  expect(built.calls).toMatch(/^vzdump .* --protected 1/m);
  for (const [step, verbs] of [
    ["exec", /exec, pct destroy$/],
    ["create", /create$/],
  ]) {
    writeFileSync(join(folder, `fail-${step}`), "");
    expect(await setup(...golden)).toMatchObject({
      stderr: expect.stringContaining(`cannot ${step}`),
      verbs: expect.stringMatching(verbs),
    });
    rmSync(join(folder, `fail-${step}`));
  }
  for (const bad of [
    ["--golden", "/etc/shadow"],
    [...golden, "--bridge", "a,ip=1"],
    [...golden, "--storage=--force"],
  ])
    expect(await setup(...bad)).toMatchObject({ code: 125, calls: "" });
});
