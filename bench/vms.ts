import { randomBytes } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { placeBusybox } from "../src/images/built-in.js";
import { locate } from "../src/linux/tool.js";
import { MiB } from "../src/wire/limits.js";
import { charted } from "./chart.js";
import { atMost, privateMiB, type Row, type Trial, timeInTurns, versus } from "./measure.js";
import { BenchAgent, dockerCreateAndExec, mustSucceed, ONLINE, type Rig, runProgram } from "./rig.js";

const VM = { driver: "vm", network: "none" } as const;
const CLONES = 20;

export async function* vm(rig: Rig): AsyncGenerator<Row> {
  await using warm = new BenchAgent(rig, "vm-warm", 2);
  await using cold = new BenchAgent(rig, "vm-cold", 0);
  const [sleeper, crashed] = [await cold.hostler.create(VM), await cold.hostler.create(VM)];
  const wake =
    (sandbox: typeof sleeper): Trial["work"] =>
    async () => {
      await sandbox.resume();
      await mustSucceed(sandbox, ["true"]);
    };
  // A VM that has lost its QEMU resumes by booting.
  const crash = async (): Promise<void> => {
    await crashed.exec("echo b > /proc/sysrq-trigger || reboot -f").catch(() => {});
    await sleep(500);
  };
  const [boot] = await timeInTurns(3, { before: crash, work: wake(crashed) });
  await crashed.destroy();

  const resume = { before: () => sleeper.pause(), work: wake(sleeper) };
  const [fromPool, fromTemplate, connected, resumed, docker] = await timeInTurns(
    15,
    warm.createAndExec({ ...VM, ...ONLINE }),
    cold.createAndExec(VM),
    cold.createAndExec({ ...VM, ...ONLINE }),
    resume,
    dockerCreateAndExec(rig),
  );
  yield versus("VM from template to first exec result, pool off", fromTemplate, boot, 10, "a cold boot");
  yield charted("Emulated VM, pool off", versus("The same", fromTemplate, docker, 1, "Docker's create"));
  yield { ...versus("The same, with a network", connected, docker, 0, "Docker's create"), target: "" };
  yield charted(
    "Emulated VM, pool warm",
    versus("The same, with a network, pool warm", fromPool, docker, 5, "Docker's create"),
  );
  yield versus("VM resume to first exec result", resumed, docker, 1, "Docker's create");

  await sleeper.destroy();
  for (let made = 0; made < CLONES; made++) await mustSucceed(await cold.hostler.create(VM), ["true"]);
  await sleep(20_000);
  yield atMost(
    `Private memory of an idle 512 MiB clone, the largest of ${CLONES}`,
    Math.max(...cold.pids("vm").map(privateMiB)),
    64,
    "MiB",
  );
}

export async function* image(rig: Rig): AsyncGenerator<Row> {
  await using agent = new BenchAgent(rig, "images", 0);
  const root = join(rig.folder, "root");
  const importRoot = async (name: string): Promise<void> => {
    await runProgram(["tar", "-C", root, "-cf", `${root}.tar`, "."]);
    await agent.hostler.images.import(`${root}.tar`, name);
  };
  await placeBusybox(locate("busybox", "make an image"), root);
  await importRoot("small");
  const content = randomBytes(MiB / 16);
  for (let index = 0; index < 16_384; index++) {
    mkdirSync(join(root, `data/${index % 128}`), { recursive: true });
    writeFileSync(join(root, `data/${index % 128}/${index}`), content);
  }
  await importRoot("large");
  await runProgram(["sync"]);
  for (const driver of ["container", "vm"] as const) {
    const times = await timeInTurns(
      15,
      agent.createAndExec({ driver, image: "large" }),
      agent.createAndExec({ driver, image: "small" }),
    );
    yield versus(
      `${driver === "vm" ? "VM" : "Container"} from a 1 GiB image, pool off`,
      ...times,
      1 / 1.2,
      "from busybox",
    );
  }
}
