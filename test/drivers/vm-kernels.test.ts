import { execFileSync } from "node:child_process";
import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { kernelSettings } from "../../scripts/fixtures.js";
import { ownAgent, scratch } from "../support/agent.js";
import { aptRepository } from "../support/apt-repository.js";
import { replaceableQemu } from "../support/qemu.js";
import { unprivilegedAgent } from "../support/unprivileged.js";

const [, IMAGE, MODULES] = /kernel = "(.*)"\nmodules = "(.*)"/.exec(kernelSettings());
const NO_KERNEL_NAMED = "[sandbox]\npool = 0\n[vm]\n";
const BUILT_IN = "kernel/fs/ext4/ext4.ko\n";
const modules = readdirSync(MODULES).filter((name) => name.endsWith(".ko"));

/** The fetched kernel's modules, packed as a distribution packs them. */
function moduleFiles(folder, [tool, ending], wanted = () => true) {
  const entries = modules.filter(wanted).map((name) => {
    const packed = execFileSync(tool, ["-1", "-c", join(MODULES, name)], { maxBuffer: 1 << 26 });
    return [`${folder}/kernel/drivers/${name.replace(/^\d+-/, "")}.${ending}`, packed];
  });
  return Object.fromEntries(entries);
}

function ubuntu({ withExtra }) {
  const version = "6.8.0-51-generic";
  const folder = `lib/modules/${version}`;
  const isExtra = (name) => name.includes("erofs");
  const extra = { files: moduleFiles(folder, ["zstd", "zst"], isExtra) };
  return aptRepository({
    "linux-image-virtual": { depends: `linux-image-${version}` },
    [`linux-image-${version}`]: {
      depends: `kmod, linux-base (>= 4.5), linux-modules-${version}`,
      files: { [`boot/vmlinuz-${version}`]: readFileSync(IMAGE) },
    },
    [`linux-modules-${version}`]: {
      files: {
        ...moduleFiles(folder, ["zstd", "zst"], (name) => !isExtra(name)),
        [`${folder}/modules.builtin`]: BUILT_IN,
      },
    },
    ...(withExtra && { [`linux-modules-extra-${version}`]: extra }),
  });
}

function newerDebian() {
  const version = "7.2.13+deb14-cloud-amd64";
  const folder = `usr/lib/modules/${version}`;
  return aptRepository({
    "linux-image-cloud-amd64": { depends: `linux-base-cloud-amd64, linux-image-${version}` },
    [`linux-image-${version}`]: {
      depends: `dracut | initramfs-tools, linux-base-${version}, linux-binary-${version}, linux-modules-${version}`,
    },
    [`linux-base-${version}`]: { files: { [`${folder}/modules.builtin`]: BUILT_IN } },
    [`linux-binary-${version}`]: { files: { [`${folder}/vmlinuz`]: readFileSync(IMAGE) } },
    [`linux-modules-${version}`]: { files: moduleFiles(folder, ["xz", "xz"]) },
  });
}

function keptKernel(agent) {
  const { latest } = JSON.parse(readFileSync(join(agent.home, "machines/vm/.kernels.json"), "utf8"));
  return { version: latest.version, folder: join(agent.home, "assets", latest.id) };
}

function expectFetchedKernel(folder) {
  const same = (ours, theirs) => readFileSync(join(folder, ours)).equals(readFileSync(theirs));
  expect(same("vmlinuz", IMAGE)).toBe(true);
  expect(modules.filter((name) => !same(`modules/${name}`, join(MODULES, name)))).toEqual([]);
}

async function vmChecks(agent) {
  const { stdout } = await agent.cli(["doctor"]);
  return stdout.split("\n").find((line) => line.startsWith("VMs"));
}

const setUp = (agent) => agent.cli(["setup", "vm", "--yes"]);

it("takes Ubuntu's kernel from its packages, for an ordinary user", async () => {
  const agent = await unprivilegedAgent({ config: NO_KERNEL_NAMED, env: ubuntu({ withExtra: true }) });
  expect(await setUp(agent)).toMatchObject({ code: 0 });
  expect(keptKernel(agent).version).toBe("6.8.0-51-generic");
  expectFetchedKernel(keptKernel(agent).folder);
});

it("names the module that a packaged kernel lacks", async () => {
  const agent = await ownAgent({ config: NO_KERNEL_NAMED, env: ubuntu({ withExtra: false }) });
  expect((await setUp(agent)).stderr).toMatch(/cannot run a VM: it lacks erofs; set \[vm\] kernel/);
});

it("takes newer Debian's kernel into a home with a long path, and again when it is damaged", async () => {
  const folder = `a, b:c/${"long".repeat(60)}/${"more".repeat(20)}`;
  const agent = await ownAgent({ config: NO_KERNEL_NAMED, env: newerDebian(), folder, seeded: false });
  expect(await vmChecks(agent)).toMatch(/limited +no kernel yet/);
  expect(await setUp(agent)).toMatchObject({ code: 0 });
  expect(await vmChecks(agent)).toMatch(/ok +QEMU [\d.]+, kernel 7\.2\.13\+deb14-cloud-amd64$/);

  const overlay = modules.find((name) => name.includes("overlay"));
  truncateSync(join(keptKernel(agent).folder, "modules", overlay), 5000);
  expect(await vmChecks(agent)).toMatch(
    /limited .* its module overlay is damaged or cut short; run "hostler setup vm"/,
  );
  expect(await setUp(agent)).toMatchObject({ code: 0 });
  expectFetchedKernel(keptKernel(agent).folder);
});

it("says what is wrong with a named kernel, in set-up and in doctor", async () => {
  const folder = scratch();
  chmodSync(folder, 0o755);
  const [image, itsModules] = [join(folder, "vmlinuz"), join(folder, "modules")];
  const agent = await unprivilegedAgent({ config: `${NO_KERNEL_NAMED}kernel = "${image}"\nmodules = "${itsModules}"` });
  const whole = readFileSync(IMAGE);
  const steps = [
    [() => {}, `"${image}" does not exist; set [vm] kernel`],
    [
      () => writeFileSync(image, whole.subarray(0, 1 << 20), { mode: 0o600 }),
      `"${image}" may not be read by this user`,
    ],
    [() => chmodSync(image, 0o644), `"${image}" is cut short`],
    [() => writeFileSync(image, whole), `"${itsModules}" does not exist`],
    [() => mkdirSync(itsModules, 0o700), `"${itsModules}" may not be read by this user`],
  ];
  for (const [change, expected] of steps) {
    change();
    expect((await setUp(agent)).stderr).toContain(expected);
  }
  expect(await vmChecks(agent)).toContain("may not be read by this user");
  expect(existsSync(join(agent.home, "machines/vm/.kernels.json"))).toBe(false);
});

it("shows the guest's own words when it does not boot", async () => {
  const withoutErofs = scratch();
  for (const name of modules.filter((each) => !each.includes("erofs"))) {
    writeFileSync(join(withoutErofs, name), readFileSync(join(MODULES, name)));
  }
  const agent = await ownAgent({ config: `${NO_KERNEL_NAMED}kernel = "${IMAGE}"\nmodules = "${withoutErofs}"` });
  await expect(agent.hostler.create({ driver: "vm", network: "none" })).rejects.toThrow(
    /did not boot .*mounting \/image\.device on \/image failed: No such device.*Kernel panic/,
  );
});

it("shows QEMU's own words when it does not start, and notices when QEMU is replaced", async () => {
  const qemu = replaceableQemu();
  const agent = await ownAgent({ env: qemu.env });
  expect(await vmChecks(agent)).toMatch(/^VMs +ok/);

  qemu.install("-device not-built");
  const words = /QEMU [\d.]+ does not start .*'not-built' is not a valid device model name/;
  expect(await vmChecks(agent)).toMatch(words);
  await expect(agent.hostler.create({ driver: "vm" })).rejects.toThrow(words);
});
