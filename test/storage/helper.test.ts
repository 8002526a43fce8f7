import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { copyFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { parseFstab, parseMountInfo } from "../../src/linux/mount-table.js";
import { requireDurableId, requireLogin } from "../../src/wire/mount-sources.js";
import { TESTER_ID } from "../support/unprivileged.js";
import { HELPER, Rig, run } from "./rig.js";

fc.configureGlobal({ seed: 20_261_221, numRuns: 300 });

test("through sudo, the helper keeps to its own places and its own mounts", async () => {
  await using rig = new Rig();
  // A namespace with a /mnt and a /run of its own, and the helper away from every node_modules.
  const script = "for each in /mnt /run; do mount -t tmpfs -o mode=755 own $each || exit; done; echo; read _";
  const holder = spawn("unshare", ["--mount", "sh", "-c", script]);
  using _ = { [Symbol.dispose]: () => holder.stdin.end() };
  await once(holder.stdout, "data");
  copyFileSync(HELPER, rig.at("hostler-helper"));
  const enter = ["-m", "-t", `${holder.pid}`];
  const sh = (command) => run("nsenter", ...enter, "sh", "-c", command);
  const disk = rig.disk().plug();
  const ask = (verb, more = {}, uid = TESTER_ID) => {
    const request = { format: 1, type: "usb", durableId: disk.uuid, path: "/mnt/disk", reason: "release", ...more };
    const env = { PATH: process.env.PATH, SUDO_UID: `${uid}`, SUDO_GID: `${uid}` };
    const argv = [...enter, process.execPath, rig.at("hostler-helper"), verb];
    const { answer, error } = JSON.parse(spawnSync("nsenter", argv, { env, input: JSON.stringify(request) }).stdout);
    return answer ?? `${error.code}: ${error.message}`;
  };

  sh(`ln -s ${rig.root} /mnt/link; mkdir /mnt/theirs; mount -t tmpfs theirs /mnt/theirs`);
  expect(ask("constructor")).toMatch("unsupported");
  expect(ask("mount", { padding: "x".repeat(20_000) })).toMatch("limit_exceeded");
  expect(ask("mount", { durableId: "--bind" })).toMatch("invalid_request");
  expect(ask("mount", { path: `/mnt/..${rig.root}/x` })).toMatch("invalid_request");
  expect(ask("mount", { path: rig.at("x") })).toMatch(/forbidden.*directly beneath/);
  expect(ask("mount", { path: "/mnt/link" })).toMatch(/forbidden.*is a link/);
  expect(ask("unmount", { path: "/mnt/theirs", reason: "stale" })).toEqual({ left: "foreign" });
  sh("chmod 775 /mnt");
  expect(ask("mount")).toMatch(/forbidden.*can write/);
  sh("chmod 755 /mnt");

  expect(ask("mount")).toMatchObject({ point: "/mnt/disk", source: disk.node });
  expect(sh("cd /mnt/disk; stat -c %u . hostler hostler-volumes")).toBe(`0\n${TESTER_ID}\n${TESTER_ID}`);
  expect(ask("unmount", {}, TESTER_ID + 1)).toEqual({ left: "foreign" });
  sh(`cd /mnt/disk; rmdir hostler; ln -s ${rig.root} hostler`);
  expect(ask("mount")).toMatchObject({ source: disk.node });
  expect(sh(`stat -c %u ${rig.root}`)).toBe("0");
  // Seen from outside the namespace, the disk is in no mount table.
  const outside = await rig.targets.put({
    id: "x",
    type: "usb",
    durableId: disk.uuid,
    state: "attached",
    credentials: {},
  });
  expect(outside.detail).toMatch("is in use by the system");
  await rig.targets.forget("x");
  expect(ask("unmount").left).not.toBe("foreign");
  expect(sh("find /mnt/disk/ /run -name 'hostler*' && touch /mnt/disk/free")).toBe("");

  const swap = rig.disk();
  run("mkswap", "-U", swap.uuid, swap.image);
  expect(ask("mount", { durableId: swap.plug().uuid, path: "/mnt/swap" })).toMatch(/unsupported.*holds swap/);
});

test("no name or login that passes can add an option or a line", () => {
  const usual = { nfs: ["nas:/", "[fd00::1]:/a b/ü", "10.0.0.2:/v1/"], cifs: ["//nas/c$/sub"], usb: ["A1B2-C3D4"] };
  const cases = Object.entries(usual).flatMap(([type, ids]) => ids.map((id) => [type, id]));
  for (const [type, id] of cases) expect(requireDurableId(type, id)).toBe(id);
  for (const id of ["-o:/x", "nas:/a/../b", "nas:x", 7]) expect(() => requireDurableId("nfs", id)).toThrow("server:/");
  const splice = (text, at, piece) => text.slice(0, at) + piece + text.slice(at);
  const harmful = fc.constantFrom(",", "\n", "\r", "\0", "\\");
  fc.assert(
    fc.property(fc.constantFrom(...cases), fc.nat(16), harmful, ([type, id], at, piece) => {
      expect(() => requireDurableId(type, splice(id, at, piece))).toThrow("durable id");
      for (const name of ["username", "domain"]) {
        expect(() => requireLogin({ [name]: splice("ann", at, piece) })).toThrow(name);
      }
      expect(() => requireLogin({ username: "ann", password: splice("hush", at, "\n") })).toThrow("password must");
    }),
  );
});

test("mount tables give back any path, and no text breaks them", () => {
  const escaped = (text) => text.replace(/[ \t\n\\]/g, (c) => `\\${c.charCodeAt(0).toString(8).padStart(3, "0")}`);
  const name = fc.string({ unit: fc.constantFrom(..."a0 \t\n\\-#é"), minLength: 1 });
  fc.assert(
    fc.property(name, name, fc.constantFrom("", "shared:1 master:2 "), (folder, source, tags) => {
      const point = `/${folder}`;
      const row = `9 1 7:0 / ${escaped(point)} rw ${tags}- ext4 ${escaped(source)} ro\n`;
      expect(parseMountInfo(row)).toEqual([
        { id: 9, device: "7:0", point, type: "ext4", source, options: ["rw", "ro"] },
      ]);
      expect(parseFstab(`a / b\n#a /x b\na none swap\n a ${escaped(point)} b`)).toEqual([point]);
      expect([parseMountInfo(source), parseFstab(source)]).toEqual([expect.any(Array), []]);
    }),
  );
});
