import { fileURLToPath } from "node:url";
import { Argument, type Command, Option } from "commander";
import { defaultHome } from "../../linux/home.js";
import { NETWORK_TOOLS, requireTools, type Tool } from "../../linux/packages.js";
import { identify, isAlive } from "../../linux/processes.js";
import { Hostler } from "../../sdk/hostler.js";
import { isWard, needsWarden } from "../../update/wardship.js";
import { until } from "../../wire/deadline.js";
import { hasCode, messageOf } from "../../wire/errors.js";
import type { Context } from "../context.js";
import { withJsonFlag } from "../flags.js";
import { note, withProgress } from "../output.js";
import { duration } from "../values.js";
import { addProxmoxSetup } from "./proxmox.js";

/** What each part needs besides what its driver asks for. */
const SETUP_TOOLS: Record<string, readonly Tool[]> = {
  container: ["busybox", ...NETWORK_TOOLS],
  vm: NETWORK_TOOLS,
  backups: ["restic", "bwrap"],
  images: ["skopeo", "umoci", "zstd"],
  hub: ["nats-server", "openssl", "setpriv"],
};

interface AgentFlags {
  config?: string;
  onDemand?: boolean;
  idleExit?: number;
}

export function addAgentCommands(program: Command, context: Context): void {
  const { signal } = context;

  program
    .command("agent")
    .description("run the agent in the foreground")
    .option("--config <FILE>", "the configuration (default $HOSTLER_HOME/hostler.toml)")
    .addOption(new Option("--on-demand").hideHelp())
    .addOption(new Option("--idle-exit <TIME>").argParser(duration).hideHelp())
    .action((flags: AgentFlags) => serve(context, flags));

  program
    .command("shutdown")
    .description("stop the agent; every sandbox keeps running")
    .action(async () => {
      const hostler = new Hostler({ autoStart: false });
      const info = await hostler.info({ signal }).catch((error: unknown) => {
        if (!hasCode(error, "agent_unreachable") || error.cause) throw error;
        note("no agent is running");
      });
      if (!info) return;
      const agent = identify(info.pid);
      await hostler.rpc.host.shutdown({}, { signal });
      await until({ ms: 60_000, waitingFor: "the agent to exit", signal }, () => !agent || !isAlive(agent));
    });

  withJsonFlag(program.command("doctor"))
    .description("check what works on this machine, and say how to fix what does not")
    .action(async (flags: { json?: boolean }) => (await import("../doctor.js")).doctor(context, flags));

  const setup = program
    .command("setup")
    .description("install and prepare what a part of Hostler needs")
    .addArgument(new Argument("[PART]").choices([...Object.keys(SETUP_TOOLS), "apparmor"]).default("container"))
    .option("-y, --yes", "install without asking")
    .action(async (part: string, { yes }: { yes?: boolean }) => {
      if (part === "apparmor") {
        const { allowUserNamespaces } = await import("../../host/apparmor-setup.js");
        const path = await allowUserNamespaces({ agreed: yes === true });
        return note(`installed ${path}; an agent that is running gets it after "hostler shutdown"`);
      }
      const prepare = async (show: (step: string) => void): Promise<void> => {
        requireTools(`"${part}"`, SETUP_TOOLS[part] ?? []);
        if (part !== "container" && part !== "vm") return;
        for await (const { step } of context.hostler.rpc.host.prepare({ driver: part }, { signal })) show(step);
      };
      await context.withSetup(() => withProgress(({ show }) => prepare(show)), yes ? "given" : "unless-terminal");
      note(`${part}: ready`);
    });
  addProxmoxSetup(setup.command("proxmox"));
}

/** Where the agent may update itself, this process is its warden, and the same command runs again as the child. */
async function serve(context: Context, { config, onDemand = false, idleExit }: AgentFlags): Promise<void> {
  const [home, warded] = [defaultHome(), isWard()];
  if (!warded) {
    const { enterOwnScope } = await import("../../linux/systemd-scope.js");
    // Sandboxes can run without one, and doctor says which limits are then not enforced.
    await enterOwnScope({ onDemand }).catch((error: unknown) => note(messageOf(error)));
  }
  if (warded || !needsWarden(home, config)) {
    const { runAgent } = await import("../../agent/agent.js");
    return runAgent({ home, configFile: config, onDemand, idleExitMs: idleExit, warded });
  }
  const { runWarden } = await import("../../update/warden.js");
  const hostler = new Hostler({ home, autoStart: false });
  context.exitCode = await runWarden({
    ...{ home, onDemand, args: process.argv.slice(2) },
    installed: fileURLToPath(new URL("hostler.cjs", import.meta.url)),
    ask: (signal) => hostler.info({ signal }).finally(() => hostler.close()),
  });
}
