import { readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { userNamespaceProfile } from "../../linux/apparmor.js";
import {
  homeUsedBy,
  type InstalledService,
  installedService,
  SERVICE_RECORD,
  SERVICE_UNIT,
  SYSTEM_HOME,
} from "../../linux/home.js";
import { isAlive, sendSignal } from "../../linux/processes.js";
import { runTool } from "../../linux/tool.js";
import { until } from "../../wire/deadline.js";
import { HostlerError } from "../../wire/errors.js";
import { HELPER_PATH } from "../../wire/helper.js";
import { accountSteps, requireUser } from "./account.js";
import {
  needsProfile,
  PROFILE_NAME,
  PROFILE_PATH,
  recordText,
  SUDOERS_PATH,
  sudoersText,
  UNIT_PATH,
  unitText,
} from "./files.js";
import { isInService } from "./hooks.js";
import { nodeSteps, serviceNode } from "./node-copy.js";
import { copyPackage } from "./package-copy.js";
import { checkHome, lockHolder, secureHome, withoutLinks } from "./service-home.js";
import { command, file, removals, type Step } from "./steps.js";

const DEFAULT_USER = "hostler";
const USER_NAME = /^[a-z_][a-z0-9_-]{0,30}$/;

/** What is not given stays as an earlier install had it. */
export async function chooseService(
  given: Partial<Record<"user" | "home", string | undefined>>,
): Promise<InstalledService> {
  const installed = installedService();
  const user = given.user ?? installed?.user ?? DEFAULT_USER;
  const home = withoutLinks(resolve(given.home || (installed?.home ?? SYSTEM_HOME)));
  if (!USER_NAME.test(user)) {
    throw new HostlerError(
      "invalid_request",
      "a user's name is up to 31 of a-z, 0-9, _ and -, and starts with a letter or _",
    );
  }
  if (installed && installed.home !== home && homeUsedBy(installed.home) !== undefined) {
    const message = `the service looks after ${installed.home}; unset HOSTLER_HOME, or run "hostler service uninstall" first`;
    throw new HostlerError("conflict", message);
  }
  await checkHome(home, user);
  return { user, home };
}

/** `root` is the folder of the package to install. */
export async function installSteps(service: InstalledService, root: string): Promise<Step[]> {
  const { user, home } = service;
  const node = serviceNode();
  const helper = readFileSync(join(root, "dist/helper.cjs"), "utf8").replace(/^#!.*/, `#!${node}`);
  const privileges = [
    { ...file(HELPER_PATH, 0o755, helper), content: `#!${node}\n(the rest of dist/helper.cjs)\n` },
    file(SUDOERS_PATH, 0o440, sudoersText(user), ["visudo", "-cqf"]),
  ];
  return [
    ...(user === "root" ? [] : await accountSteps(user, home)),
    ...(await nodeSteps(node)),
    copyPackage(root),
    ...(user === "root" ? removals(SUDOERS_PATH, HELPER_PATH) : privileges),
    ...(needsProfile(user)
      ? [file(PROFILE_PATH, 0o644, userNamespaceProfile(PROFILE_NAME), ["apparmor_parser", "--replace"])]
      : []),
    file(UNIT_PATH, 0o644, unitText(service, node)),
    command("systemctl", "daemon-reload"),
    file(SERVICE_RECORD.path, 0o644, recordText(service)),
    {
      title: `give ${home} (mode 700) and its hostler.toml (mode 600) to ${user}`,
      run: async () => secureHome(home, await requireUser(user)),
    },
    command("systemctl", "enable", SERVICE_UNIT),
    ...dismissal(home),
    restart(),
  ];
}

/** For an agent that was started by hand or on demand. */
function dismissal(home: string): Step[] {
  const agent = lockHolder(home);
  if (!agent || isInService(agent.pid)) return [];
  const run = async (): Promise<void> => {
    if (isAlive(agent)) sendSignal(agent.pid, "SIGTERM");
    await until({ ms: 60_000, waitingFor: `the agent with pid ${agent.pid} to exit` }, () => !isAlive(agent));
  };
  return [{ title: `stop the agent with pid ${agent.pid}; the service takes its workloads over`, run }];
}

function restart(): Step {
  const { title, run } = command("systemctl", "restart", SERVICE_UNIT);
  const explain = async (cause: unknown): Promise<never> => {
    const lastLines = ["journalctl", "--identifier=hostler", "--lines=3", "--output=cat"];
    const said = await runTool(lastLines, { purpose: "read the journal" }).catch(() => "");
    const message = `the service is installed, but its agent did not start; systemd keeps trying. From "journalctl -u hostler":`;
    throw new HostlerError("agent_unreachable", `${message}\n${said.trim()}`, { cause });
  };
  return { title, run: () => Promise.resolve(run()).catch(explain) };
}
