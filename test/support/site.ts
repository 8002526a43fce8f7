import { execFileSync } from "node:child_process";
import {
  chmodSync,
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { dirname, join, resolve } from "node:path";
import { stringify } from "smol-toml";
import { afterAll, beforeAll, onTestFinished } from "vitest";
import { ResticRepositories } from "../../src/backup/repositories.js";
import { UserNamespace } from "../../src/linux/user-namespace.js";
import { generateKeyPair, openSecretKey, sign } from "../../src/wire/minisign-secret.js";
import { CLI, TestAgent } from "./agent.js";
import { LONG } from "./long.js";

const SEED = resolve("node_modules/.cache/hostler/repository");

/** An empty repository and its key. Making one takes restic three seconds, which only one test need spend. */
async function seed() {
  if (existsSync(SEED)) return SEED;
  const draft = mkdtempSync(`${SEED}-`);
  const repositories = new ResticRepositories({ directory: join(draft, "backup"), ids: new UserNamespace() });
  const repository = repositories.open("seed", { is: "folder", path: draft, pinnedPath: draft });
  const signal = AbortSignal.timeout(120_000);
  const { id } = await repository.save([{ path: resolve("examples"), exclude: [] }], { signal, labels: {} });
  await repository.forget([id], signal);
  if (existsSync(SEED)) rmSync(draft, { recursive: true });
  else renameSync(draft, SEED);
  return SEED;
}

export const OPERATOR = generateKeyPair(undefined);

export function signed(text, secretKey = OPERATOR.secretKey) {
  return [text, sign(openSecretKey(secretKey, undefined), Buffer.from(text), "a test")];
}

/** A server that stays up only if its root has a file `world`, and that echoes its console. */
export const SERVER = {
  executable: "sh",
  args: ["-c", 'cat world || exit 3; while read -r line; do echo "got $line"; done'],
};
export const GUEST = { image: "minimal", args: ["sleep", "1d"], network: "none" };

/** An agent with two folders to back up to, `near` and `far`, and the state that has been applied to it. */
export class Site {
  storage = new Map();
  instances = new Map();

  constructor({ settings = {}, agent } = {}) {
    const config = stringify({ sandbox: { pool: 0 }, agent: { operator_key: OPERATOR.publicKey, ...settings } });
    const command = [process.execPath, "--require", resolve("test/support/killer.cjs"), CLI];
    this.agent = agent ?? new TestAgent({ config, command });
    this.agent.env.KILL_FILE = this.at("kill");
    this.hostler = this.agent.hostler;
    chmodSync(this.agent.root, 0o755);
    this.storage.set("near", { id: "near", path: this.at("near") });
    this.storage.set("far", { id: "far", path: this.at("far"), role: "pbs-offsite" });
  }

  async start() {
    const from = await seed();
    for (const folder of [this.at("near"), this.at("far"), join(this.agent.home, "snapshots")])
      cpSync(join(from, "hostler"), join(folder, "hostler"), { recursive: true });
    cpSync(join(from, "backup/keys.json"), join(this.agent.home, "backup/keys.json"));
    await this.agent.start();
    return this;
  }

  at(...names) {
    return join(this.agent.root, ...names);
  }

  write(path, text) {
    mkdirSync(dirname(this.at(path)), { recursive: true });
    writeFileSync(this.at(path), text);
  }

  read(path) {
    return readFileSync(this.at(path), "utf8");
  }

  /** Every entry beneath a folder, with its kind, mode, owner, link and content. */
  tree(path) {
    const script = "find . -printf '%p %y %m %U:%G %l\\n' | sort; find . -type f -exec md5sum {} + | sort";
    return execFileSync("sh", ["-c", script], { cwd: this.at(path), encoding: "latin1" });
  }

  get text() {
    return stringify({ storage: [...this.storage.values()], instance: [...this.instances.values()] });
  }

  apply(options = {}) {
    return this.hostler.apply(this.text, { file: this.at("state.toml"), ...options });
  }

  /** Declares one more, or changes one. A server on the host gets a root of its name, with a `world` in it. */
  async declare(id, table, options) {
    if (!table.image && !existsSync(this.at(id))) this.write(`${id}/world`, "first\n");
    const defaults = { ...(!table.image && { root: id }), state: "running", backup: { storage: "near" } };
    this.instances.set(id, JSON.parse(JSON.stringify({ id, ...defaults, ...table })));
    const { steps } = await this.apply(options);
    const failed = steps.find((step) => step.failure || (step.held && step.id === id));
    if (failed) throw new Error(`${failed.id}: ${failed.failure || failed.reasons}`);
    return this.hostler.instances.get(id);
  }

  async sh(id, line) {
    const { stdout, stderr } = await (await this.hostler.get(id)).exec(line);
    return stdout + stderr;
  }

  async backUp(id, options) {
    return (await this.hostler.backups.create(id, options)).backups[0].id;
  }

  async backups(id) {
    return (await this.hostler.backups.list(id)).backups;
  }

  async job(operation, target, options) {
    return this.hostler.jobs.submit(...signed(await this.hostler.jobs.draft(operation, target, options)));
  }

  /** Runs `act` again and again, with the agent killed one edge of the journal later each time, until it gets through. */
  async killingAtEveryStep({ arrange, act, check }) {
    // A kill just before a write finds all the effects of the step before it, and one just after finds none of the next.
    const stride = LONG ? 1 : 2;
    for (let edge = 1; ; edge += stride) {
      await arrange?.(edge);
      this.write("kill", `${edge}`);
      await act().catch((error) => (existsSync(this.at("kill")) ? Promise.reject(error) : undefined));
      const killed = !existsSync(this.at("kill"));
      rmSync(this.at("kill"), { force: true });
      if (killed) await (this.agent.running ? this.agent.restart() : this.agent.start());
      await check(killed);
      if (!killed) return Math.ceil(edge / stride);
    }
  }
}

export function sharedSite(options) {
  const site = new Site(options);
  beforeAll(async () => void (await site.start()));
  afterAll(() => site.agent.dispose(options));
  return site;
}

export function ownSite(options) {
  const site = new Site(options);
  onTestFinished(() => site.agent.dispose(), 120_000);
  return site.start();
}
