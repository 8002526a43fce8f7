import { fileURLToPath } from "node:url";
import { type Command, Option } from "commander";
import type { Step } from "../../host/service/steps.js";
import { type InstalledService, installedService } from "../../linux/home.js";
import { requireTools } from "../../linux/packages.js";
import { locate } from "../../linux/tool.js";
import { Hostler } from "../../sdk/hostler.js";
import { HostlerError } from "../../wire/errors.js";
import type { Context } from "../context.js";
import { withJsonFlag } from "../flags.js";
import { loadHelper } from "../helper.js";
import { note, print, table } from "../output.js";

const DRY_RUN = ["--dry-run", "print every file and command, and change nothing"] as const;

interface UninstallFlags {
  removeTunnel?: boolean;
  dryRun?: boolean;
}

export function addServiceCommands(service: Command, context: Context): void {
  const { signal } = context;

  service
    .command("install")
    .description("start the agent at boot and keep it running; run it again to upgrade, with workloads running")
    .option("--user <NAME>", "who runs the agent; made if need be (default hostler)")
    .addOption(new Option("--root", "run the agent as root").conflicts("user"))
    .option(...DRY_RUN)
    .action(async ({ user, root, dryRun }: { user?: string; root?: boolean; dryRun?: boolean }) => {
      const { chooseService, installSteps } = await import("../../host/service/install.js");
      if (!dryRun) (await import("../../host/service/steps.js")).requireRootAndSystemd();
      const chosen = await chooseService({ user: root ? "root" : user, home: process.env.HOSTLER_HOME });
      const steps = await installSteps(chosen, fileURLToPath(new URL("..", import.meta.url)).replace(/\/$/, ""));
      if (dryRun) return show(steps);
      if (chosen.user !== "root") {
        await context.withSetup(async () => requireTools("a service user", ["newuidmap"]));
        locate("visudo", "let the service user mount disks; install sudo, or use --root");
      }
      await perform(steps, signal);
      note(`the service is running as ${chosen.user}; its configuration is ${chosen.home}/hostler.toml`);
    });

  service
    .command("uninstall")
    .description("remove the service and revoke break-glass; its home, its user, its workloads and the tunnel stay")
    .option("--remove-tunnel", "also stop and remove the Cloudflare tunnel, which ends every session through it")
    .option(...DRY_RUN)
    .action((flags: UninstallFlags) => uninstall(flags, signal));

  withJsonFlag(service.command("status"))
    .description("say whether the service is running; exits with 3 if it is not")
    .action(async ({ json }: { json?: boolean }) => {
      const status = await (await import("../../host/service/status.js")).serviceStatus(requireService());
      const row = table([status], {
        STATE: ({ state }) => state,
        "AT BOOT": ({ startsAtBoot }) => (startsAtBoot ? "yes" : "no"),
        PID: ({ pid }) => `${pid || ""}`,
        RESTARTS: ({ restarts }) => `${restarts}`,
        USER: ({ user }) => user,
        HOME: ({ home }) => home,
      });
      print(json ? JSON.stringify(status, null, 2) : row);
      if (status.state !== "active") context.exitCode = 3;
    });

  service
    .command("before-start", { hidden: true })
    .action(async () => (await import("../../host/service/hooks.js")).beforeStart(requireService()));
  service
    .command("after-stop", { hidden: true })
    .action(async () => (await import("../../host/service/hooks.js")).afterStop(requireService()));
}

async function uninstall({ removeTunnel, dryRun }: UninstallFlags, signal: AbortSignal): Promise<void> {
  const { tunnelRemovalSteps, uninstallSteps } = await import("../../host/service/uninstall.js");
  const installed = installedService();
  const steps = uninstallSteps(installed, await loadHelper());
  const tunnelSteps = (): Step[] => (removeTunnel ? tunnelRemovalSteps() : []);
  if (steps.length + tunnelSteps().length === 0) note("the service is not installed");
  else if (dryRun) show([...steps, ...tunnelSteps()]);
  else {
    (await import("../../host/service/steps.js")).requireRootAndSystemd();
    const running = installed && (await stillRunning(installed.home, signal));
    await perform(steps, signal);
    if (installed) note(`kept ${installed.home} and its user, ${installed.user}; ${running}`);
    await perform(tunnelSteps(), signal);
  }
  if (removeTunnel || tunnelRemovalSteps().length === 0) return;
  const advice = 'remove it and its token with "hostler service uninstall --remove-tunnel"';
  note(`the tunnel stays, also after a reboot, as it may be your way in; ${advice}`);
}

function requireService(): InstalledService {
  const installed = installedService();
  if (installed) return installed;
  throw new HostlerError("not_found", 'the service is not installed; run "hostler service install" as root');
}

function show(steps: Step[]): void {
  for (const { title, content } of steps) print(content ? `${title}:\n${content.replace(/^(?=.)/gm, "    ")}` : title);
}

async function perform(steps: Step[], signal: AbortSignal): Promise<void> {
  // The service's user must be able to read what we make, whatever root's shell prefers.
  process.umask(0o022);
  for (const step of steps) {
    signal.throwIfAborted();
    note(step.title);
    await step.run();
  }
}

async function stillRunning(home: string, interrupted: AbortSignal): Promise<string> {
  const hostler = new Hostler({ home, autoStart: false });
  const signal = AbortSignal.any([interrupted, AbortSignal.timeout(10_000)]);
  const advice = 'with no agent to look after them until you run "hostler service install" again';
  try {
    const [sandboxes, instances] = await Promise.all([hostler.list({ signal }), hostler.instances.list({ signal })]);
    const ids = [
      ...sandboxes.filter(({ info }) => info.status !== "error").map(({ id, info }) => info.name || id),
      ...instances
        .filter(({ info }) => ["starting", "running", "stopping", "asleep"].includes(info.state))
        .map(({ id }) => id),
    ];
    return ids.length > 0 ? `these run on, ${advice}: ${ids.join(", ")}` : "no workload is running";
  } catch {
    return `its agent did not answer, and any workloads run on, ${advice}`;
  }
}
