import { resolve } from "node:path";
import type { Command } from "commander";
import { readTextFile } from "../../linux/text-file.js";
import type { Step } from "../../sdk/types/data.js";
import type { Context } from "../context.js";
import { withJsonFlag, withYesFlag } from "../flags.js";
import { note, print, printable } from "../output.js";
import { noteUnused } from "../unused-input.js";

interface ApplyFlags {
  dryRun?: boolean;
  plan?: string;
  yes?: boolean;
  json?: boolean;
}

export function waitsFor({ source }: Step): string {
  return source === "hub" ? "awaiting a signature" : "awaiting a signature or --yes";
}

function describe(step: Step, dryRun: boolean): string {
  const { action, kind, id, changes, held, reasons, failure } = step;
  const outcome = held ? `held, ${waitsFor(step)}` : failure ? `failed: ${failure}` : dryRun ? "" : "done";
  const why = reasons.length > 0 ? ` (${reasons.join("; ")})` : "";
  const details = action === "update" ? changes.map((change) => `\n    ${change}`) : [];
  return printable(`${action} ${kind} ${id}${outcome && `: ${outcome}`}${why}${details.join("")}`);
}

/** For text that the host or its hub has accepted as TOML. */
async function hasAgentSettings(text: string): Promise<boolean> {
  const { parse } = await import("smol-toml");
  return Object.keys(parse(text)).some((key) => !["generation", "instance", "storage"].includes(key));
}

export function addApplyCommand(program: Command, context: Context): void {
  const { signal } = context;

  withJsonFlag(withYesFlag(program.command("apply"), "also do what could lose data"))
    .description("make the instances and storage of a file so; what it no longer declares waits for --yes")
    .argument("<FILE>", "in the format of hostler.toml; - for standard input")
    .option("--dry-run", "show the plan, and change nothing")
    .option("--plan <NAME>", "do nothing unless the plan is still the one that a dry run gave this name")
    .action(async (name: string, { dryRun = false, plan, yes, json }: ApplyFlags) => {
      const text = readTextFile(name === "-" ? 0 : name);
      const result = await context.hostler.apply(text, { file: resolve(name), dryRun, plan, confirm: yes, signal });
      const { steps, stale } = result;
      if (json) print(JSON.stringify(result, null, 2));
      else if (result.queued) print("queued: the host is away, and will take it when it is back");
      else if (stale) print("ignored: its generation is older than one that has been applied");
      else print(steps.map((step) => describe(step, dryRun)).join("\n") || "nothing to do");
      if (yes && process.env.HOSTLER_URL) noteUnused("--yes", 'from another machine; see "hostler job new approve"');
      if (result.plan && steps.length > 0 && !json && process.stderr.isTTY)
        note(`to apply exactly this, add --plan ${result.plan}`);
      if (await hasAgentSettings(text))
        note("only [[instance]] and [[storage]] are applied; the agent's own settings stay as they are");
      // An instance that is no longer declared is as the file wants it for now: left alone.
      if (!dryRun && steps.some(({ failure, held, action }) => failure || (held && action !== "remove")))
        context.exitCode = 1;
    });
}
