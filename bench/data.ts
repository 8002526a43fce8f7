import { createCipheriv, randomBytes } from "node:crypto";
import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { stringify } from "smol-toml";
import { GiB, MiB } from "../src/wire/limits.js";
import { type Row, type Trial, timeInTurns, versus } from "./measure.js";
import { BenchAgent, type Rig, runProgram } from "./rig.js";

const FILE_BYTES = 2 * MiB;
const FILES = (2 * GiB) / FILE_BYTES;
const ROUNDS = 3;
const [FEW, MANY] = [50, 500];

/** With bytes that are new each time, so that restic can neither compress nor skip any. */
function fill(folder: string, files: number): void {
  const [noise, zeros] = [createCipheriv("aes-128-ctr", randomBytes(16), randomBytes(16)), Buffer.alloc(FILE_BYTES)];
  mkdirSync(folder, { recursive: true });
  for (let index = 0; index < files; index++) writeFileSync(join(folder, `${index}`), noise.update(zeros));
}

export async function* backup(rig: Rig): AsyncGenerator<Row> {
  const folder = join(rig.folder, "backup");
  const [root, copy] = [join(folder, "root"), join(folder, "copy")];
  const env = {
    RESTIC_REPOSITORY: join(folder, "bare"),
    RESTIC_PASSWORD: "bench",
    RESTIC_CACHE_DIR: join(folder, "cache"),
  };
  const restic = (...args: string[]): Promise<string> => runProgram(["restic", "--quiet", ...args], env);
  // Neither side is to pay for what the other has left unwritten.
  const flush = (): Promise<string> => runProgram(["sync", "-f", folder]);
  fill(root, 1);
  await using agent = new BenchAgent(rig, "backup", 0);
  const { backups } = agent.hostler;
  const storage = [{ id: "disk", path: join(folder, "ours") }];
  await agent.hostler.apply(stringify({ storage, instance: [{ id: "data", root, backup: { storage: "disk" } }] }));
  await backups.create("data");
  await restic("init");
  await restic("backup", root);

  const renew = (): Promise<string> => {
    fill(root, FILES);
    return flush();
  };
  const saved = await timeInTurns(
    ROUNDS,
    { before: renew, work: () => backups.create("data") },
    { before: flush, work: () => restic("backup", root) },
  );
  yield versus("Backup of 2 GiB", ...saved, 1 / 1.15, "bare restic");

  const clear = (): Promise<string> => {
    for (const path of [root, copy]) rmSync(path, { recursive: true, force: true });
    return flush();
  };
  const restored = await timeInTurns(
    ROUNDS,
    { before: clear, work: () => backups.restore("data", { confirm: true }) },
    { before: clear, work: () => restic("restore", "latest", "--target", copy) },
  );
  yield versus("Its restore", ...restored, 1 / 1.15, "bare restic");
  rmSync(folder, { recursive: true });
}

export async function* reconcile(rig: Rig): AsyncGenerator<Row> {
  const passes = async ({ hostler }: BenchAgent, count: number, times: number): Promise<Trial> => {
    const storage = [{ id: "disk", path: join(rig.folder, `disk-${count}`) }];
    const instance = Array.from({ length: count }, (_, index) => ({
      ...{ id: `s${index}`, image: "minimal", volumes: [`data-${index}:/data`], state: "stopped" },
      backup: { storage: "disk", every: "1d", keep_daily: 7 },
    }));
    const state = stringify({ storage, instance });
    await hostler.apply(state);
    return {
      work: async () => {
        for (let pass = 0; pass < times; pass++)
          if ((await hostler.apply(state)).steps.length > 0) throw new Error("the pass had something to do");
      },
    };
  };
  await using large = new BenchAgent(rig, "many", 0);
  await using small = new BenchAgent(rig, "few", 0);
  const times = await timeInTurns(40, await passes(large, MANY, 1), await passes(small, FEW, MANY / FEW));
  yield versus(`Applying unchanged state of ${MANY} instances`, ...times, 0.8, `${MANY / FEW} times that of ${FEW}`);
}
