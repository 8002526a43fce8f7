import { execFileSync } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { linkLayers } from "../../src/linux/overlay-layers.js";
import { withPrivateMounts } from "../../src/linux/private-mounts.js";
import { limits } from "../../src/wire/limits.js";
import { ownAgent, scratch } from "../support/agent.js";
import { itInLongRun } from "../support/long.js";
import { unprivilegedAgent } from "../support/unprivileged.js";

const AWKWARD = `a, b:c\\d ${"long".repeat(60)}`;
/** Of one option's value, in fsconfig(2). */
const LONGEST_OPTION = 255;

it("mounts as many layers as an image may have, from any path, with an option that the new mount API takes", () => {
  const root = join(scratch(), AWKWARD);
  const layers = Array.from({ length: limits.imageLayers }, (_, index) => {
    const layer = join(root, `layer,${index}`);
    mkdirSync(layer, { recursive: true });
    // Each hides the same file of the layer below it.
    for (const name of [index, index + 1]) writeFileSync(join(layer, `${name}`), `${index}\n`);
    return layer;
  });
  const lower = linkLayers(join(root, "links"), layers);
  expect(lower.length).toBeLessThanOrEqual(LONGEST_OPTION);

  mkdirSync(join(root, "merged"));
  const script = 'mount -t overlay overlay -o "lowerdir=$1" ../merged && cd ../merged && cat $(seq "$2")';
  const [program, ...args] = withPrivateMounts(["sh", "-c", script, "sh", lower, `${layers.length}`]);
  const shown = execFileSync(program, args, { cwd: join(root, "links"), encoding: "utf8" });
  expect(shown).toBe(layers.map((_, index) => `${index}\n`).join(""));
});

for (const [who, start] of Object.entries({ root: ownAgent, "an ordinary user": unprivilegedAgent })) {
  itInLongRun(
    `runs a container and a VM of the deepest image, in an awkward home, for ${who}`,
    async () => {
      const agent = await start({ folder: AWKWARD });
      const small = { network: "none", diskMb: 64 };
      let from = { image: "minimal" };
      for (let depth = 2; depth <= limits.imageLayers; depth++) {
        const sandbox = await agent.hostler.create({ ...small, ...from });
        await sandbox.exec(`echo ${depth} > /top; touch /file-${depth}; rm -f /file-${depth - 2}`);
        await sandbox.snapshot(`depth-${depth}`);
        await sandbox.destroy();
        from = { template: `depth-${depth}` };
      }
      for (const driver of ["container", "vm"]) {
        const sandbox = await agent.sandbox({ ...small, ...from, driver });
        expect((await sandbox.exec("cat /top; echo /file-*")).stdout).toBe("100\n/file-100 /file-99\n");
      }
    },
    600_000,
  );
}
