// The hub's own nats-server. It is started again when it dies, and dies with the hub.
import type { ChildProcess } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { createInterface } from "node:readline";
import type { Readable } from "node:stream";
import type { Log } from "../../core/log.js";
import { replaceFileSync } from "../../linux/replace-file.js";
import { locate, startTool } from "../../linux/tool.js";
import { type Address, formatAddress } from "../../wire/address.js";
import { deferred, within } from "../../wire/deadline.js";
import { HostlerError, messageOf } from "../../wire/errors.js";
import type { Certificate } from "../identity.js";

const READY_MS = 30_000;
const RESTART_MS = 1000;
const PURPOSE = "run the hub's broker";

export class OwnBroker {
  readonly usersFile: string;
  #child: ChildProcess | undefined;
  /** Settled when it has next read its configuration. */
  #loaded = deferred();
  #isReady = false;
  #restart: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(
    private readonly directory: string,
    private readonly log: Log,
  ) {
    this.usersFile = join(directory, "nats-users.conf");
  }

  async start(listen: Address, { cert, key }: Certificate): Promise<void> {
    const configuration = [
      `listen: ${JSON.stringify(formatAddress(listen))}`,
      // Room for the 5 MiB that `files.cmd` may read.
      "max_payload: 8MB",
      "max_subscriptions: 4096",
      'tls { cert_file: "nats-cert.pem", key_file: "nats-key.pem", timeout: 10 }',
      "authorization { timeout: 10 }",
      'include "nats-users.conf"',
    ];
    const files = { "nats.conf": `${configuration.join("\n")}\n`, "nats-cert.pem": cert, "nats-key.pem": key };
    for (const [name, text] of Object.entries(files)) replaceFileSync(join(this.directory, name), text, 0o600);
    await this.#launch();
  }

  async reload(): Promise<void> {
    // One that is starting may have read the old file, and would die of the signal.
    if (this.#child && !this.#isReady) await this.#untilLoaded().catch(() => {});
    if (!this.#isReady) return;
    this.#loaded = deferred();
    this.#child?.kill("SIGHUP");
    await this.#untilLoaded();
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#restart);
    if (this.#child?.kill("SIGKILL")) await once(this.#child, "close");
  }

  #untilLoaded(): Promise<void> {
    return within({ ms: READY_MS, waitingFor: "nats-server" }, this.#loaded.promise);
  }

  #launch(): Promise<void> {
    const argv = [
      "setpriv",
      "--pdeathsig",
      "KILL",
      locate("nats-server", PURPOSE),
      "-c",
      join(this.directory, "nats.conf"),
    ];
    const child = startTool(argv, ["ignore", "ignore", "pipe"], {
      cwd: this.directory,
      purpose: PURPOSE,
      cleanEnvironment: true,
    });
    [this.#child, this.#loaded] = [child, deferred()];
    let last = "";
    createInterface(child.stderr as Readable).on("line", (line) => {
      last = line.replace(/^.*?\[[A-Z]{3}\] /, "");
      this.log.debug({ line }, "nats-server");
      if (last.startsWith("Failed to reload"))
        this.#loaded.reject(new HostlerError("internal_error", `nats-server: ${last}`));
      if (!/^(Server is ready|Reloaded server configuration)/.test(last)) return;
      this.#isReady = true;
      this.#loaded.resolve();
    });
    child
      .on("error", () => {})
      .once("close", () => {
        [this.#child, this.#isReady] = [undefined, false];
        this.#loaded.reject(new HostlerError("invalid_request", `nats-server ended (${last}); check --nats-listen`));
        if (this.#closed) return;
        this.log.warn({ said: last }, "nats-server has ended; starting it again");
        const again = async (): Promise<void> => this.#launch();
        this.#restart = setTimeout(
          () => again().catch((error) => this.log.warn({ reason: messageOf(error) }, "no broker")),
          RESTART_MS,
        );
      });
    return this.#untilLoaded();
  }
}
