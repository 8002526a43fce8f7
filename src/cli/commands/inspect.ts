import { setTimeout as sleep } from "node:timers/promises";
import type { Command } from "commander";
import type { Sandbox } from "../../sdk/sandbox.js";
import type { PublishedPort, SandboxInfo } from "../../sdk/types/sandbox.js";
import { mainTagOf } from "../../wire/commands.js";
import { HostlerError, hasCode } from "../../wire/errors.js";
import { formatBytes, MiB } from "../../wire/limits.js";
import type { Context } from "../context.js";
import { withJsonFlag } from "../flags.js";
import { copyOutput } from "../foreground.js";
import { age, type Columns, note, print, printListing, table } from "../output.js";
import { lastLines } from "../tail.js";
import { lineCount } from "../values.js";
import { instanceColumns, printConsole } from "./instances.js";

const CLEAR_SCREEN = "\x1b[H\x1b[2J";
const SAMPLE_MS = 1000;
const CONSOLE_LINES = 1000;

interface LogFlags {
  follow?: boolean;
  tail?: number;
}

const names: Columns<SandboxInfo> = { ID: ({ id }) => id, NAME: ({ name }) => name };

const usage: Columns<SandboxInfo> = {
  ...names,
  STATUS: ({ status }) => status,
  CPU: ({ usage }) => (usage?.cpuPercent === undefined ? "-" : `${usage.cpuPercent.toFixed(1)}%`),
  MEMORY: ({ usage, limits }) => share(usage?.memoryBytes, limits.memoryMb),
  DISK: ({ usage, limits }) => share(usage?.diskBytes, limits.diskMb),
};

export function describePort({ address, hostPort, guestPort, protocol }: PublishedPort): string {
  return `${address}:${hostPort}->${guestPort}/${protocol}`;
}

function share(bytes: number | undefined, limitMb: number): string {
  return `${bytes === undefined ? "-" : formatBytes(bytes)} / ${formatBytes(limitMb * MiB)}`;
}

export function addInspectCommands(program: Command, context: Context): void {
  const { signal } = context;

  withJsonFlag(program.command("ls"))
    .description("list sandboxes and instances")
    .option("-q, --quiet", "print the ids of sandboxes alone")
    .action(async (flags: { json?: boolean; quiet?: boolean }) => {
      const sandboxes = (await context.hostler.list({ signal })).map(({ info }) => info);
      // Only an agent on this machine has any.
      if (!process.env.HOSTLER_URL)
        for (const notice of (await context.hostler.rpc.host.getInfo({}, { signal })).notices) note(notice);
      const instances = flags.quiet ? [] : (await context.instances()).map(({ info }) => info);
      if (flags.quiet) for (const { id } of sandboxes) print(id);
      else if (flags.json) {
        print(
          JSON.stringify(
            [...sandboxes, ...instances.map((info) => ({ ...info, kind: "instance", status: info.state }))],
            null,
            2,
          ),
        );
      } else {
        if (instances.length > 0) print(table(instances, instanceColumns) + (sandboxes.length > 0 ? "\n" : ""));
        if (instances.length > 0 && sandboxes.length === 0) return;
        printListing(sandboxes, flags, {
          ...names,
          DRIVER: ({ driver }) => driver,
          FROM: ({ template, image }) => template || image,
          CREATED: ({ createdAt }) => age(createdAt),
          ...(sandboxes.some(({ ports }) => ports.length > 0) && {
            PORTS: ({ ports }) => ports.map(describePort).join(", "),
          }),
          // The detail of one that runs is about its last resume, unless it is also a warning.
          STATUS: ({ status, detail, warnings }) =>
            detail && (status !== "running" || warnings.includes(detail)) ? `${status} (${detail})` : status,
        });
      }
    });

  program
    .command("logs")
    .description("print an instance's console, or the recent output of a sandbox's background process")
    .argument("<SANDBOX|INSTANCE>")
    .argument("[TAG]", "the sandbox's main command, or else its latest process, by default")
    .option("-f, --follow", "go on until the process ends")
    .option("-n, --tail <LINES>", 'only so many last lines, or "all" (default 1000 of a console)', lineCount)
    .action((reference: string, tag: string | undefined, flags: LogFlags) => logs(context, reference, tag, flags));

  withJsonFlag(program.command("top"))
    .description("show what sandboxes use; for one sandbox, its processes too")
    .argument("[SANDBOX]")
    .option("--once", "print once, even on a terminal")
    .action(async (reference: string | undefined, { json, once }: { json?: boolean; once?: boolean }) => {
      const live = process.stdout.isTTY && !json && !once;
      const only = reference === undefined ? undefined : await context.sandbox(reference);
      do {
        const sandboxes = await sampled(context, only);
        const processes = sandboxes[0]?.status === "running" ? await only?.processes({ signal }) : undefined;
        if (json)
          print(
            JSON.stringify(
              sandboxes.map((info) => ({ ...info, processes })),
              null,
              2,
            ),
          );
        else print((live ? CLEAR_SCREEN : "") + table(sandboxes, usage));
        if (processes && !json) {
          const columns: Columns<(typeof processes)[number]> = {
            PID: ({ pid }) => `${pid}`,
            TAG: ({ tag }) => tag,
            STATE: ({ running }) => (running ? "running" : "ended"),
            COMMAND: ({ cmd, args }) => [cmd, ...args].join(" ").slice(0, 80),
          };
          print(`\n${table(processes, columns)}`);
        }
      } while (live && (await sleep(SAMPLE_MS, true, { signal })));
    });
}

async function logs(
  context: Context,
  reference: string,
  givenTag: string | undefined,
  { follow = false, tail }: LogFlags,
): Promise<void> {
  const { signal } = context;
  const instance = givenTag ? undefined : await context.instance(reference);
  if (instance) {
    const lines = tail ?? CONSOLE_LINES;
    return printConsole(
      follow ? instance.follow({ history: lines, signal }) : await instance.logs({ lines, signal }),
      signal,
    );
  }
  const sandbox = await context.sandbox(reference);
  const tag = givenTag || (await defaultTag(sandbox));
  if (tail === undefined) return copyOutput(await sandbox.attach(tag, { follow, signal }), signal);
  const replay = await sandbox.attach(tag, { follow: false, signal });
  await copyOutput(await lastLines(replay, tail), signal);
  if (!follow) return;
  const rest = await replay.rejoin({ signal }).catch((error: unknown) => {
    // It has ended, and was forgotten once it had been read.
    if (!hasCode(error, "not_found")) throw error;
    return [];
  });
  await copyOutput(rest, signal);
}

/** A sandbox that has only just started has no sample yet, so this waits for one. */
async function sampled({ hostler, signal }: Context, only: Sandbox | undefined): Promise<SandboxInfo[]> {
  const read = async (): Promise<SandboxInfo[]> =>
    only ? [await only.refresh({ signal })] : (await hostler.list({ signal })).map(({ info }) => info);
  const first = await read();
  return first.some(({ status, usage }) => status === "running" && !usage)
    ? sleep(SAMPLE_MS, 0, { signal }).then(read)
    : first;
}

async function defaultTag(sandbox: Sandbox): Promise<string> {
  const tags = (await sandbox.processes()).map(({ tag }) => tag).filter(Boolean);
  const main = mainTagOf(sandbox.info.labels);
  const tag = tags.includes(main) ? main : tags.at(-1);
  if (tag) return tag;
  throw new HostlerError("not_found", `the sandbox has no background process; start one with "hostler exec -d"`);
}
