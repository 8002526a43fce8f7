import { type Command, InvalidArgumentError } from "commander";
import type { Resources } from "../../sdk/fleet.js";
import { formatBytes, MiB } from "../../wire/limits.js";
import type { Context } from "../context.js";
import { withJsonFlag } from "../flags.js";
import { print, printListing } from "../output.js";
import { megabytes, positiveInteger } from "../values.js";

function amount(text: string): number {
  if (/^\d*\.?\d+$/.test(text)) return Number(text);
  throw new InvalidArgumentError("Give a number, or 0 for no limit.");
}

export function addTeamCommands(team: Command, context: Context): void {
  const { signal } = context;
  const share =
    (key: keyof Resources, show: (value: number) => string) =>
    ({ used, quota }: Record<"used" | "quota", Resources>): string =>
      show(used[key]) + (quota[key] ? ` / ${show(quota[key])}` : "");

  withJsonFlag(team.command("ls", { isDefault: true }))
    .description("list them, with what they use of their quotas")
    .action(async (flags: { json?: boolean }) =>
      printListing(await (await context.hub()).fleet.teams({ signal }), flags, {
        NAME: ({ name }) => name,
        SANDBOXES: share("sandboxes", String),
        CPUS: share("cpus", (cpus) => `${Number(cpus.toFixed(2))}`),
        MEMORY: share("memoryMb", (mb) => formatBytes(mb * MiB)),
      }),
    );

  team
    .command("set")
    .description("set a team's quota, and make the team if need be; 0 is no limit")
    .argument("<TEAM>")
    .option("--sandboxes <COUNT>", "in any state", (text) => (text === "0" ? 0 : positiveInteger(text)))
    .option("--cpus <COUNT>", "the sum of their limits", amount)
    .option("--memory <SIZE>", "likewise", (text) => (text === "0" ? 0 : megabytes(text)))
    .action(async (name: string, { memory, ...quota }: { sandboxes?: number; cpus?: number; memory?: number }) =>
      print((await (await context.hub()).fleet.setQuota(name, { ...quota, memoryMb: memory, signal })).name),
    );
}
