import { existsSync } from "node:fs";
import { constants } from "node:os";
import type { InstallRequest } from "../host/install.js";
import { agentSocket, defaultHome, hubFolder } from "../linux/home.js";
import { isTool, packagesFor, requireTools, type Tool } from "../linux/packages.js";
import { connectUnix } from "../linux/socket-path.js";
import { Hostler } from "../sdk/hostler.js";
import type { Instance } from "../sdk/instance.js";
import type { Sandbox } from "../sdk/sandbox.js";
import { until } from "../wire/deadline.js";
import { HostlerError, hasCode, ignoring } from "../wire/errors.js";
import { print } from "./output.js";

const INTERRUPTS = ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"] as const;
const HUB_START_MS = 10_000;
/** The exit code for a failure that is not that of the user's command. */
export const OUR_FAILURE = 125;

/** What every command works with: the client, and what an interrupt means at the moment. */
export class Context {
  /** What to exit with. */
  exitCode = 0;
  readonly #interrupted = new AbortController();
  #hostler: Hostler | undefined;
  #forward: ((name: NodeJS.Signals) => void) | undefined;

  get hostler(): Hostler {
    this.#hostler ??= new Hostler();
    return this.#hostler;
  }

  /** Whether a hub has run in this home, and HOSTLER_URL names no other. */
  get hasHub(): boolean {
    return !process.env.HOSTLER_URL && existsSync(hubFolder(defaultHome()));
  }

  /** The one at HOSTLER_URL, or else the one of this home, which may still be starting. */
  async hub(): Promise<Hostler> {
    if (process.env.HOSTLER_URL) return this.hostler;
    const home = hubFolder(defaultHome());
    const answers = async (): Promise<unknown> =>
      (await connectUnix(agentSocket(home)).catch(ignoring("ENOENT", "ECONNREFUSED")))?.destroy();
    await until(
      { ms: this.hasHub ? HUB_START_MS : HUB_START_MS / 2, waitingFor: "the hub", signal: this.signal },
      answers,
    ).catch((error: unknown) => {
      const message = `no hub is running for ${defaultHome()}; start one with "hostler hub", or set HOSTLER_URL and HOSTLER_TOKEN`;
      throw hasCode(error, "timeout") ? new HostlerError("agent_unreachable", message) : error;
    });
    return new Hostler({ home, autoStart: false });
  }

  /** Aborts on Ctrl-C or a closed standard output. */
  get signal(): AbortSignal {
    return this.#interrupted.signal;
  }

  catchInterrupts(): void {
    for (const name of INTERRUPTS)
      process.on(name, () => (this.#forward ? this.#forward(name) : this.#interrupt(name)));
    // As if SIGPIPE had ended us, but with time to clean up.
    for (const stream of [process.stdout, process.stderr])
      stream.on("error", () => this.signal.aborted || this.#interrupt("SIGPIPE"));
  }

  /** Prints the ids of new sandboxes. The command has then succeeded, whatever interrupt comes before it exits. */
  printMade(ids: readonly string[]): void {
    this.#forward = () => {};
    for (const id of ids) print(id);
  }

  /** Passes interrupts to `forward` instead, for as long as `work` takes. */
  async forwardingInterrupts<T>(forward: (name: NodeJS.Signals) => void, work: () => Promise<T>): Promise<T> {
    this.#forward = forward;
    return work().finally(() => {
      this.#forward = undefined;
    });
  }

  /** By id, by name, or by a start of an id that no other shares. */
  async sandbox(reference: string): Promise<Sandbox> {
    const { hostler, signal } = this;
    return hostler.get(reference, { signal }).catch(async (error: unknown) => {
      if (!hasCode(error, "sandbox_not_found") || reference === "") throw error;
      const [match, ...others] = (await hostler.list({ signal })).filter(({ id }) => id.startsWith(reference));
      if (others.length > 0)
        throw new HostlerError("invalid_request", `several ids start with "${reference}"; type more of it`);
      if (!match) throw error;
      return match;
    });
  }

  /** Undefined if there is none of that id, or if the agent is from before there were any. */
  async instance(id: string): Promise<Instance | undefined> {
    return (await this.instances()).find((instance) => instance.id === id);
  }

  instances(): Promise<Instance[]> {
    return this.hostler.instances.list({ signal: this.signal }).catch((error: unknown) => {
      if (!hasCode(error, "unsupported", "not_found")) throw error;
      return [];
    });
  }

  /** Runs `work`, installing what the agent says that it lacks for it. So only what is needed is ever installed. */
  async withSetup<T>(work: () => Promise<T>, consent = defaultConsent()): Promise<T> {
    const tried = new Set<string>();
    for (;;) {
      try {
        return await work();
      } catch (error) {
        const wanted = hasCode(error, "missing_dependency") ? error.details.tools : undefined;
        if (!hasCode(error, "missing_dependency") || !wanted || tried.has(wanted) || process.env.HOSTLER_URL)
          throw error;
        tried.add(wanted);
        const { installPackages } = await import("../host/install.js");
        const tools = wanted.split(",").filter(isTool);
        await installPackages({ packages: (manager) => packagesFor(tools, manager), consent, otherwise: error });
      }
    }
  }

  /** Without `yes`, asks on a terminal if the agent says that `work` needs the owner's word. */
  async withConsent<T>(yes: boolean | undefined, work: (confirm: boolean) => Promise<T>): Promise<T> {
    return work(yes ?? false).catch(async (error: unknown) => {
      const what = hasCode(error, "forbidden") ? error.details.confirm : undefined;
      const { confirm } = await import("./ask.js");
      if (!what || !(await confirm(`Go on with ${what}?`, this.signal))) throw error;
      return work(true);
    });
  }

  /** Under `npm start`, also installs what a command could do without. */
  async setUpIfAsked(tools: readonly Tool[]): Promise<void> {
    if (defaultConsent() === "ask") return;
    await this.withSetup(async () => requireTools("this", tools)).catch(() => {});
  }

  #interrupt(name: NodeJS.Signals): void {
    this.exitCode = 128 + constants.signals[name];
    // A second one does not wait for the cleaning up.
    if (this.signal.aborted) process.exit(this.exitCode);
    this.#interrupted.abort(new HostlerError("cancelled", "interrupted"));
  }
}

/** `npm start` sets the variable: running it is consent to set-up where there is no terminal to ask on. */
function defaultConsent(): InstallRequest["consent"] {
  return process.env.HOSTLER_SETUP === "auto" ? "unless-terminal" : "ask";
}
