// The owner's side of break-glass. It goes to root's records directly, so all but consent works without an agent.
import { realpathSync, statSync } from "node:fs";
import type { Command } from "commander";
import { BreakGlassRecords } from "../../linux/break-glass-records.js";
import { defaultHome } from "../../linux/home.js";
import { requireTools } from "../../linux/packages.js";
import { Hostler } from "../../sdk/hostler.js";
import { formatAddress } from "../../wire/address.js";
import { type BreakGlassStatus, describeOpening } from "../../wire/break-glass.js";
import { HostlerError, unless } from "../../wire/errors.js";
import type { BreakGlassAction } from "../../wire/helper.js";
import { confirm } from "../ask.js";
import type { Context } from "../context.js";
import { withJsonFlag, withYesFlag } from "../flags.js";
import { loadHelper } from "../helper.js";
import { note, print, printable } from "../output.js";

const AUDIT_MS = 3000;

/** Undefined if no agent has ever run. */
function localHome(): { home: string; owner: number } | undefined {
  if (process.env.HOSTLER_URL)
    throw new HostlerError("forbidden", "break-glass is managed only on the machine itself; unset HOSTLER_URL");
  const home = unless(["ENOENT"], () => realpathSync(defaultHome()));
  return home === undefined ? undefined : { home, owner: statSync(home).uid };
}

function requireRoot(command: string): void {
  if (process.getuid?.() === 0) return;
  throw new HostlerError("forbidden", `break-glass gives root, so only root may ${command}; run this with sudo`);
}

function describe({ state, consentedAt, open }: BreakGlassStatus): string {
  if (open) return `open: ${describeOpening(open)}`;
  return state === "off" ? "off: the owner has not consented" : `closed: the owner consented at ${consentedAt}`;
}

async function change(action: BreakGlassAction): Promise<BreakGlassStatus> {
  const home = localHome()?.home;
  if (!home) return { state: "off" };
  const helper = await loadHelper();
  const status = await helper.call("break-glass", { ...action, home });
  // An agent that is away, or hangs, copies it when it is back.
  const agent = new Hostler({ autoStart: false });
  await agent.rpc.report.auditBreakGlass({}, { signal: AbortSignal.timeout(AUDIT_MS) }).catch(() => {});
  return status;
}

async function consent(context: Context, yes: boolean | undefined): Promise<void> {
  const { signal } = context;
  const isRootsAgent = (localHome()?.owner ?? 0) === 0;
  requireRoot("consent");
  // An agent that we started would be root's, in the home of another.
  const agent = new Hostler({ autoStart: isRootsAgent });
  const { hostId, operatorKey, ...at } = await agent.rpc.report.getBreakGlassTerms({}, { signal });
  const listen = { host: at.listenHost, port: at.listenPort };
  note(`a job for "${hostId}" that is signed by ${operatorKey} can open root's login at ${formatAddress(listen)}`);
  // The terms are the word of an agent that has no root, and could name a key of its own.
  if (!isRootsAgent && !yes && !(await confirm("Are that host and that key the right ones?", signal)))
    throw new HostlerError("forbidden", "check the host and the operator's key, and confirm them with --yes");
  await context.withSetup(async () => requireTools("break-glass", ["sshd", "ssh-keygen", "setpriv"]));
  print(printable(describe(await change({ action: "consent", terms: { hostId, operatorKey, listen } }))));
}

export function addBreakGlassCommands(program: Command, context: Context): void {
  const glass = program.command("break-glass").description("allow or forbid emergency SSH access by a signed job");
  withYesFlag(glass.command("consent"))
    .description("let the operator's signed jobs open it")
    .action(({ yes }: { yes?: boolean }) => consent(context, yes));

  const endings = { revoke: "withdraw consent, and close it", close: "end all sessions now; consent stays" };
  for (const action of ["revoke", "close"] as const) {
    glass
      .command(action)
      .description(endings[action])
      .action(async () => {
        requireRoot(action);
        print(describe(await change({ action })));
      });
  }

  withJsonFlag(glass.command("status"))
    .description("say whether it is off, consented to, or open")
    .action(async ({ json }: { json?: boolean }) => {
      const local = localHome();
      const records = local && new BreakGlassRecords(BreakGlassRecords.folderFor(local.home, local.owner));
      const mayBeStale = records?.grant.read() !== undefined && process.getuid?.() === 0;
      const status = mayBeStale ? await change({ action: "settle" }) : (records?.status() ?? { state: "off" });
      print(json ? JSON.stringify(status, null, 2) : describe(status));
    });
}
