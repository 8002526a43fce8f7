import { execFile, spawn } from "node:child_process";
import { closeSync, fstatSync, openSync, readFileSync } from "node:fs";
import type { Socket } from "node:net";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { makeFoldersSync } from "../linux/folders.js";
import { agentLog, agentSocket, isServiceHome, refuseOthersHome, SERVICE_UNIT } from "../linux/home.js";
import { connectUnix } from "../linux/socket-path.js";
import { explainWriteFailure } from "../linux/write-failure.js";
import { until } from "../wire/deadline.js";
import { errnoOf, HostlerError, ignoring, messageOf } from "../wire/errors.js";

/** Enough for an emulated machine under load. An agent that fails is noticed at once. */
const START_TIMEOUT_MS = 120_000;
/** Our own Node options, such as a loader or a debugger, and secrets that it would keep and pass to its tools. */
const NOT_FOR_THE_AGENT = /^(NODE_OPTIONS|HOSTLER_(TOKEN|KEY_PASSWORD|RECOVERY_CODE|DATABASE|NATS|WEBHOOK))$/;

/** The agent of one home on this machine. */
export class LocalAgent {
  #starting: Promise<void> | undefined;

  constructor(
    private readonly home: string,
    private readonly autoStart: boolean,
  ) {}

  async connect(): Promise<Socket> {
    try {
      const socket = await this.#tryConnect();
      if (socket) return socket;
      if (!this.autoStart) {
        throw new HostlerError(
          "agent_unreachable",
          `no agent is running for ${this.home}; start one with "hostler agent"`,
        );
      }
      this.#starting ??= (isServiceHome(this.home) ? this.#startService() : this.#start()).finally(() => {
        this.#starting = undefined;
      });
      await this.#starting;
      return await connectUnix(agentSocket(this.home));
    } catch (cause) {
      if (cause instanceof HostlerError) throw cause;
      const explained = errnoOf(cause) === "EACCES" ? cause : explainWriteFailure(this.home, cause);
      if (explained !== cause) throw explained;
      const advice =
        errnoOf(cause) === "EACCES"
          ? "run as its owner, or set HOSTLER_HOME to a folder of yours"
          : "check HOSTLER_HOME";
      throw new HostlerError("agent_unreachable", `cannot use ${this.home} (${messageOf(cause)}); ${advice}`, {
        cause,
      });
    }
  }

  #tryConnect(): Promise<Socket | undefined> {
    return connectUnix(agentSocket(this.home)).catch(ignoring("ENOENT", "ECONNREFUSED"));
  }

  /** An agent of our own would take the home's lock from the service, and might be of the wrong user. */
  async #startService(): Promise<void> {
    const advice = `see "journalctl -u ${SERVICE_UNIT}"`;
    const start = ["start", "--no-ask-password", SERVICE_UNIT];
    await promisify(execFile)("systemctl", start, { timeout: START_TIMEOUT_MS }).catch((cause: unknown) => {
      const message = `${this.home} belongs to the service, which is not running; as root, run "systemctl start ${SERVICE_UNIT}", and ${advice}`;
      throw new HostlerError("agent_unreachable", message, { cause });
    });
    // The service is also active while an update changes its agent.
    await until(
      { ms: START_TIMEOUT_MS, waitingFor: `the service's agent; ${advice}`, code: "agent_unreachable" },
      async () => (await this.#tryConnect())?.destroy(),
    );
  }

  async #start(): Promise<void> {
    refuseOthersHome(this.home);
    makeFoldersSync(this.home, 0o700);
    const log = openSync(agentLog(this.home), "a", 0o600);
    const logged = fstatSync(log).size;
    const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !NOT_FOR_THE_AGENT.test(name)));
    const child = spawn(
      process.execPath,
      [fileURLToPath(new URL("hostler.cjs", import.meta.url)), "agent", "--on-demand"],
      {
        cwd: "/",
        env: { ...env, HOSTLER_HOME: this.home },
        stdio: ["ignore", "ignore", log],
        detached: true,
      },
    );
    closeSync(log);
    child.on("error", () => {}).unref();
    await until(
      { ms: START_TIMEOUT_MS, waitingFor: `the agent to start; see ${agentLog(this.home)}`, code: "agent_unreachable" },
      async () => {
        const failed = child.exitCode || child.signalCode;
        const socket = await this.#tryConnect();
        if (socket || !failed) return socket?.destroy();
        const lines = readFileSync(agentLog(this.home)).subarray(logged).toString().trim().split("\n");
        const said = lines
          .filter((line) => !line.startsWith("{"))
          .join("\n")
          .replace(/^hostler: /, "");
        throw new HostlerError(
          "agent_unreachable",
          `the agent could not start: ${said || `see ${agentLog(this.home)}`}`,
        );
      },
    );
  }
}
