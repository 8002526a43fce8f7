import { existsSync, mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join, relative } from "node:path";
import fc from "fast-check";
import { expect, it } from "vitest";
import { rangeToGrant } from "../../src/host/service/account.js";
import { chooseService } from "../../src/host/service/install.js";
import { dependenciesOf } from "../../src/host/service/package-copy.js";
import { CLI, capture, scratch } from "../support/agent.js";
import { prepareUnprivileged } from "../support/unprivileged.js";

it("prints an install without root or systemd, and refuses a real one", async () => {
  const tester = prepareUnprivileged({});
  const env = { PATH: process.env.PATH, HOSTLER_HOME: join(tester.root, "new") };
  try {
    const { stdout, code } = await capture([...tester.command, "service", "install", "--user", "keeper", "--dry-run"], {
      env,
    });
    expect(stdout).toMatch(
      /^run useradd .* keeper\nrun usermod --add-subuids .*NOSETENV.*User=keeper.*systemctl restart/s,
    );
    expect(code).toBe(0);

    // Whatever this machine runs, the command sees no systemd and can change no system folder.
    const hidden = 'for folder in /run /etc /usr/local/lib; do mount -t tmpfs -o ro tmpfs $folder; done; exec "$@"';
    const real = await capture(
      ["unshare", "--mount", "sh", "-ec", hidden, "sh", process.execPath, CLI, "service", "install"],
      { env },
    );
    expect(real).toMatchObject({
      code: 125,
      stderr: expect.stringMatching(/^hostler: this machine does not run systemd.*\n$/),
    });
    expect(existsSync(env.HOSTLER_HOME)).toBe(false);
  } finally {
    await tester.dispose();
  }
});

it("refuses a user or a home that would not do", async () => {
  const folder = scratch();
  writeFileSync(join(folder, "notes"), "");
  await expect(chooseService({ user: "a ALL=(ALL) ALL", home: folder })).rejects.toThrow(/a user's name is/);
  await expect(chooseService({ user: "root", home: folder })).rejects.toThrow(/holds other things/);
  await expect(chooseService({ user: "root", home: join(folder, "notes/x") })).rejects.toThrow(/notes is not a folder/);
  await expect(chooseService({ user: "root", home: join(folder, "a\nUser=root") })).rejects.toThrow(
    /control character/,
  );
  await expect(chooseService({ user: "nobody", home: join(folder, "home") })).rejects.toThrow(/nobody may not enter/);
});

it("finds dependencies that are hoisted, linked or in two versions, and no others", () => {
  const root = scratch();
  const add = (path, manifest = {}) => {
    mkdirSync(join(root, path), { recursive: true });
    writeFileSync(join(root, path, "package.json"), JSON.stringify(manifest));
  };
  add("node_modules/app", {
    dependencies: { a: "1", b: "1" },
    optionalDependencies: { mac: "1" },
    devDependencies: { dev: "1" },
  });
  add("node_modules/dev");
  add("node_modules/b", { dependencies: { a: "1" } });
  add("store/node_modules/a", { dependencies: { b: "2" } });
  add("store/node_modules/b");
  symlinkSync("../store/node_modules/a", join(root, "node_modules/a"));
  expect(
    [...dependenciesOf(join(root, "node_modules/app"))].map(([place, source]) => [place, relative(root, source)]),
  ).toEqual([
    ["/node_modules/a", "store/node_modules/a"],
    ["/node_modules/b", "node_modules/b"],
    ["/node_modules/a/node_modules/b", "store/node_modules/b"],
  ]);
  add("broken", { dependencies: { gone: "1" } });
  expect(() => dependenciesOf(join(root, "broken"))).toThrow(/lacks the package gone/);
});

it("grants subordinate ids that nobody else has, once", () => {
  const grants = fc.array(fc.tuple(fc.nat(600_000), fc.integer({ min: 1, max: 100_000 })));
  const isFree = (taken) => {
    const table = taken.map(([start, count]) => `other:${start}:${count}\r\n`).join("# a note\n");
    const [first, last] = (rangeToGrant(table, ["me"]) ?? "").split("-").map(Number);
    expect(last - first).toBe(65_535);
    expect(taken.filter(([start, count]) => start <= last && start + count > first)).toEqual([]);
    expect(rangeToGrant(`${table}me:${first}:65536`, ["me"])).toBeUndefined();
  };
  fc.assert(fc.property(grants, isFree), { seed: 1 });
});
