import { readFile, writeFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { requireTools } from "../../linux/packages.js";
import { awaitTool, startTool, tailOf } from "../../linux/tool.js";
import type { TargetSpec } from "../../storage/targets/target.js";
import { abortingAt } from "../../wire/deadline.js";
import { ignoring } from "../../wire/errors.js";
import { randomId } from "../../wire/names.js";
import type { Workshop } from "../workshop.js";
import { parseSshAddress, SSH_ALIAS, SSH_CONFIG, sshRefusal, writeSshConfig } from "./ssh.js";
import { type Access, LARGEST_FILE_BYTES, REPOSITORY, type Store, unusable } from "./store.js";

/** The local end of a `get` or a `put`. */
const LOCAL = "file";

interface Exchange {
  succeeded: boolean;
  stdout: string;
  stderr: string;
  file: Buffer | undefined;
}

/** Each call is one batch of the `sftp` program, which stops at the first failed command that has no `-` before it. */
export class SftpStore implements Store {
  readonly address: string;

  constructor(
    private readonly spec: TargetSpec,
    private readonly workshop: Workshop,
  ) {
    this.address = `${spec.durableId.replace(/\/+$/, "")}/${REPOSITORY}`;
  }

  async get(name: string, signal: AbortSignal): Promise<Buffer | undefined> {
    return (await this.#onExisting(name, `get ${this.#at(name)} ${LOCAL}`, signal))?.file;
  }

  async put(name: string, content: Buffer, signal: AbortSignal): Promise<void> {
    const path = this.#path(name);
    const folders = [...path.matchAll(/(?<=.)\//g)].map(({ index }) => `-mkdir ${quoted(path.slice(0, index))}`);
    const draft = this.#at(`draft-${randomId()}`);
    const [upload, rename] = [`put -f ${LOCAL} ${draft}`, `rename ${draft} ${quoted(path)}`];
    let exchange = await this.#batch([...folders, upload, rename], signal, content);
    // Only OpenSSH's extension renames over a file.
    if (!exchange.succeeded && /rename/i.test(exchange.stderr)) {
      exchange = await this.#batch([upload, `-rm ${quoted(path)}`, rename], signal, content);
    }
    if (!exchange.succeeded) throw this.#failure(exchange);
  }

  async list(folder: string, signal: AbortSignal): Promise<string[]> {
    const exchange = await this.#onExisting(folder, `ls -1 ${this.#at(folder)}`, signal);
    return (exchange?.stdout.split("\n") ?? []).filter(Boolean).map((line) => basename(line));
  }

  async remove(name: string, signal: AbortSignal): Promise<void> {
    await this.#onExisting(name, `rm ${this.#at(name)}`, signal);
  }

  async access(scratch: string): Promise<Access> {
    await writeSshConfig(this.spec, scratch, this.workshop.patience.answerMs);
    const options = [`--option=sftp.command=ssh -F ${SSH_CONFIG} ${SSH_ALIAS} -s sftp`];
    return { location: `sftp:${SSH_ALIAS}:${this.#path("")}`, options };
  }

  #path(name: string): string {
    const path = join(parseSshAddress(this.spec).path, REPOSITORY, name);
    return path.startsWith("/") ? path : `./${path}`;
  }

  #at(name: string): string {
    return quoted(this.#path(name));
  }

  /** Undefined if there is no `name`. `get` and `ls` say "not found" also of what is forbidden; `cd` gives the cause. */
  async #onExisting(name: string, command: string, signal: AbortSignal): Promise<Exchange | undefined> {
    const exchange = await this.#batch([`-cd ${this.#at(name)}`, "cd", command], signal);
    if (exchange.succeeded) return exchange;
    if (/^(realpath|stat remote|Couldn't).*: No such file/m.test(exchange.stderr)) return undefined;
    throw this.#failure(exchange);
  }

  #batch(commands: string[], signal: AbortSignal, upload?: Buffer): Promise<Exchange> {
    const { workshop, spec } = this;
    requireTools("backups over SFTP", ["ssh", "sftp"]);
    return workshop.withScratch(async (cwd) => {
      const ms = workshop.patience.answerMs;
      await writeSshConfig(spec, cwd, ms);
      await writeFile(join(cwd, "batch"), commands.map((command) => `@${command}\n`).join(""));
      if (upload) await writeFile(join(cwd, LOCAL), upload, { mode: 0o600 });
      const sftp = ["sftp", "-F", SSH_CONFIG, "-b", "batch", SSH_ALIAS];
      const argv = await workshop.command(["prlimit", `--fsize=${LARGEST_FILE_BYTES}`, "--core=0", ...sftp]);
      const options = { purpose: `reach the storage "${spec.id}"`, cwd, cleanEnvironment: true, timeoutMs: 2 * ms };
      const child = startTool(argv, ["ignore", "pipe", "pipe"], options);
      const [stdout, stderr] = [tailOf(child.stdout, LARGEST_FILE_BYTES), tailOf(child.stderr)];
      const deadline = { ms, waitingFor: `the storage "${spec.id}"`, signal };
      const code = await abortingAt(deadline, (signal) => awaitTool(child, "close", { ...options, signal }));
      const file = await readFile(join(cwd, LOCAL)).catch(ignoring("ENOENT"));
      return { succeeded: code === 0, stdout: stdout(), stderr: stderr(), file };
    });
  }

  #failure({ stderr }: Exchange): Error {
    const said = stderr.trim().split(/\r?\n/).slice(-3).join("; ");
    return (
      sshRefusal(this.spec.id, stderr, this.workshop.directory) ??
      unusable(this.spec.id, `${said}; check the server and the path of ${this.address}`)
    );
  }
}

/** In quotes, sftp takes wildcards as they are. */
function quoted(path: string): string {
  return `"${path.replace(/["\\]/g, "\\$&")}"`;
}
