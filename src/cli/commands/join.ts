import { hostname } from "node:os";
import type { Command } from "commander";
import { defaultHome } from "../../linux/home.js";
import { Hostler } from "../../sdk/hostler.js";
import { until } from "../../wire/deadline.js";
import { HostlerError, hasCode } from "../../wire/errors.js";
import { FULL_ACCESS_REMEDY, FULL_ACCESS_RISK } from "../../wire/full-access.js";
import type { Context } from "../context.js";
import { withYesFlag } from "../flags.js";
import { note, print, printable, withProgress } from "../output.js";
import { askRecoveryCode } from "./backups.js";

const HUB_MS = 60_000;
const FIRST_POLL_MS = 30_000;

interface JoinFlags {
  name?: string;
  restore?: boolean;
  yes?: boolean;
}

export function addJoinCommands(program: Command, context: Context): void {
  // HOSTLER_URL may well be set here, and is not what these two are about.
  const local = (): Hostler => new Hostler({ home: defaultHome() });

  withYesFlag(
    program.command("join"),
    "leave the present fleet; with --restore, join even if not all could be restored",
  )
    .description("make this machine a host of a hub's fleet, and print its id")
    .argument("<URL>", "the hub's")
    .argument("<TOKEN>", 'from "hostler token create --join"; - to be asked for it')
    .option("--name <NAME>", "what the fleet calls it (default its hostname)")
    .option("--restore", "take a lost host's place, with its storage and instances; the recovery code is asked for")
    .action(async (url: string, given: string, flags: JoinFlags) => {
      const token = given === "-" ? await (await import("../ask.js")).askSecret("Join token: ", context.signal) : given;
      print(await join(context, local(), url.includes("://") ? url : `https://${url}`, token, flags));
    });

  program
    .command("leave")
    .description("take this machine out of its fleet; every workload keeps running")
    .action(async () => {
      const { rpc } = local();
      const { license } = await rpc.host.getInfo({}, context);
      if (!license) return note("this host is in no fleet");
      await rpc.host.setMembership({}, context);
      note(`left; unless "hostler host rm ${license}" is run at the hub, that will report this host missing`);
    });
}

async function join(
  context: Context,
  agent: Hostler,
  url: string,
  token: string,
  { name, restore, yes }: JoinFlags,
): Promise<string> {
  const hub = new Hostler({ url, token }).rpc.join;
  const briefly = (): { signal: AbortSignal } => ({
    signal: AbortSignal.any([context.signal, AbortSignal.timeout(HUB_MS)]),
  });
  // All that can fail comes before the token is spent.
  const { replaces, escrow } = await hub.getInvitation({}, briefly());
  if (restore && !replaces)
    throw new HostlerError(
      "invalid_request",
      'this token is for a new host; make one with "hostler token create --join --restore HOST"',
    );
  if (replaces && !restore)
    throw new HostlerError("invalid_request", `this token is for the replacement of ${replaces}; add --restore`);
  await agent.rpc.host.setMembership({ dryRun: true }, context);
  const present = await agent.rpc.host.getInfo({}, context);
  if (present.polled && !yes)
    throw new HostlerError(
      "conflict",
      `this machine is ${present.license} in a fleet already; run "hostler leave", or add --yes`,
    );
  if (escrow) await recover(context, agent, escrow, yes);
  else if (restore) note("the lost host had no backups, so this one gets only its identity and its desired state");

  const ownName =
    hostname()
      .replace(/[^\w.-]|^[^a-z0-9]+/gi, "")
      .slice(0, 63) || "host";
  const membership = await hub.enrol({ name: name ?? ownName }, briefly());
  const brokers = membership.url.replaceAll("//HUB:", `//${new URL(url).hostname}:`);
  const { remoteAccess } = await agent.rpc.host.setMembership({ membership: { ...membership, url: brokers } }, context);
  if (remoteAccess === "full") note(`remote_access is full here, so ${FULL_ACCESS_RISK}; ${FULL_ACCESS_REMEDY}`);
  const isPolled = async (): Promise<boolean> => (await agent.rpc.host.getInfo({}, context)).polled;
  await until({ ms: FIRST_POLL_MS, waitingFor: "the first poll", signal: context.signal }, isPolled).catch(
    (error: unknown) => {
      const message = `joined as ${membership.license}, but the broker at ${brokers} does not answer; open that port, and the agent will get through`;
      throw hasCode(error, "timeout") ? new HostlerError("agent_unreachable", message) : error;
    },
  );
  return membership.license;
}

async function recover(context: Context, agent: Hostler, escrow: string, yes: boolean | undefined): Promise<void> {
  const recoveryCode = await askRecoveryCode(context.signal);
  let failed = false;
  await context.withSetup(() =>
    withProgress(async (line) => {
      for await (const { step, instances } of agent.rpc.backups.recover({ escrow, recoveryCode }, context)) {
        if (step) line.show(step);
        for (const { instance, outcome, detail } of instances)
          line.finish(printable(`${instance}: ${outcome}, ${detail}`));
        failed ||= instances.some(({ outcome }) => outcome === "failed");
      }
    }),
  );
  // Desired state would make it anew, empty.
  if (failed && !yes)
    throw new HostlerError(
      "conflict",
      "not every instance is back, so this host has not joined; run this again, or add --yes",
    );
}
