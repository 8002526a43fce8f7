import { type Command, Option } from "commander";
import { defaultHome } from "../../linux/home.js";
import { dateOf, optionalDate } from "../../sdk/convert.js";
import { Hostler } from "../../sdk/hostler.js";
import { SCOPED, TOKEN_RIGHTS } from "../../wire/rights.js";
import { ROLES } from "../../wire/teams.js";
import type { Context } from "../context.js";
import { withJsonFlag } from "../flags.js";
import { forEach } from "../for-each.js";
import { age, print, printListing } from "../output.js";
import { duration } from "../values.js";

interface CreateFlags {
  agent?: boolean;
  label?: string;
  team?: string;
  role?: string;
  only?: string[];
  can?: string[];
  join?: boolean;
  restore?: string;
  expires?: number;
}

function withCommas(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(",")];
}

export function addTokenCommands(token: Command, context: Context): void {
  const { signal } = context;
  const command = (name: string): Command =>
    token.command(name).option("--agent", "the agent's, on a machine that also has a hub");
  const issuer = async ({ agent }: CreateFlags, needsHub = false): Promise<Hostler["rpc"]["host"]> => {
    // HOSTLER_URL may name the hub, whose tokens are what --agent does not want.
    if (agent) return new Hostler({ home: defaultHome() }).rpc.host;
    return (needsHub || context.hasHub ? await context.hub() : context.hostler).rpc.host;
  };

  command("create")
    .description("print a new token; it is shown this once")
    .option("--label <TEXT>", "a note on who has it")
    .option("--only <ID,...>", "the only sandboxes and instances that it sees", withCommas)
    .option("--can <RIGHT,...>", `what it may do with those: ${TOKEN_RIGHTS.join(", ")} (default view)`, withCommas)
    .option("--team <TEAM>", "at a hub: whose it is (default your own)")
    .addOption(
      new Option("--role <ROLE>", "at a hub: what it may do (default admin)")
        .choices(ROLES)
        .conflicts(["join", "restore"]),
    )
    .option("--expires <TIME>", "at a hub: how long it lasts (default for ever, and 1h with --join)", duration)
    .option("--join", 'one for "hostler join", which can be used once')
    .option("--restore <HOST>", "a join token for the machine that takes this lost host's place")
    .action(async (flags: CreateFlags) => {
      const { label, team, restore: replaces, expires, only, can } = flags;
      const role = flags.join || replaces ? "join" : flags.role;
      const request = {
        label,
        team,
        only,
        can,
        role: role ?? (only || can ? SCOPED : ""),
        replaces,
        expiresInSec: expires && Math.ceil(expires / 1000),
      };
      print((await (await issuer(flags, Boolean(role || team || expires))).createToken(request, { signal })).token);
    });

  withJsonFlag(command("ls"))
    .description("list tokens by id")
    .action(async (flags: { json?: boolean; agent?: boolean }) => {
      const { tokens } = await (await issuer(flags)).listTokens({}, { signal });
      const rows = tokens.map(({ id, label, team, role, only, can, createdAtMs, expiresAtMs }) => ({
        ...{ id, label, createdAt: dateOf(createdAtMs) },
        ...(only.length > 0 && { only, can }),
        ...(role && { team, role, expiresAt: optionalDate(expiresAtMs) }),
      }));
      printListing(rows, flags, {
        ID: ({ id }) => id,
        LABEL: ({ label }) => label,
        CREATED: ({ createdAt }) => age(createdAt),
        ...(tokens.some(({ only }) => only.length > 0) && {
          ONLY: ({ only = [] }) => only.join(","),
          CAN: ({ can = [] }) => can.join(","),
        }),
        ...(tokens.some(({ role }) => role) && {
          TEAM: ({ team = "" }) => team,
          ROLE: ({ role = "" }) => role,
          EXPIRES: ({ expiresAt }) => expiresAt?.toISOString().replace(/\.\d+/, "") ?? "",
        }),
      });
    });

  command("rm")
    .description("revoke tokens")
    .argument("<ID...>")
    .action((ids: string[], flags: CreateFlags) =>
      forEach(context, ids, async (id) => (await issuer(flags)).revokeToken({ id }, { signal })),
    );
}
