import { Command } from "commander";
import { NETWORK_TOOLS } from "../../linux/packages.js";
import type { Sandbox } from "../../sdk/sandbox.js";
import type { SandboxInfo } from "../../sdk/types/sandbox.js";
import { MAIN_LABEL, MAIN_TAG } from "../../wire/commands.js";
import { HostlerError, hasCode } from "../../wire/errors.js";
import { bestShell } from "../../wire/shell.js";
import type { Context } from "../context.js";
import {
  createOptions,
  type ProcessFlags,
  processOptions,
  type SandboxFlags,
  withProcessFlags,
  withSandboxFlags,
  withStreamFlags,
} from "../flags.js";
import { joinProcess, requireTerminal, runInForeground, type Streams, terminalSize } from "../foreground.js";
import { note, print, withProgress } from "../output.js";
import { noteOverridden, recordFlags, type Typed } from "../unused-input.js";
import { describePort } from "./inspect.js";

type StreamFlags = Streams & { detach?: boolean; timeout?: number };
type ExecFlags = ProcessFlags & StreamFlags & { tag?: string };
type RunFlags = SandboxFlags & StreamFlags & { keep?: boolean; rm?: boolean; entrypoint?: string };

export function addRunCommands(program: Command, context: Context): void {
  withStreamFlags(withSandboxFlags(program.command("run")))
    .description("run a command in a new sandbox, and remove the sandbox when it ends")
    .argument("[COMMAND...]", "the image's own by default")
    .option("--entrypoint <PROGRAM>", "replace the image's entrypoint")
    .option("--keep", "keep the sandbox afterwards (the default with -d)")
    .option("--rm", "remove the sandbox afterwards (the default without -d)")
    .passThroughOptions()
    .action((argv: string[], flags: RunFlags) => run(context, argv, flags));

  withSandboxFlags(program.command("create"))
    .description("start a sandbox and print its id")
    .argument("[COMMAND...]", "a command to start in the background")
    .passThroughOptions()
    .action(async (argv: string[], flags: SandboxFlags) => {
      if (argv.length > 0) await run(context, argv, { ...flags, detach: true });
      else context.printMade([(await create(context, flags, false)).id]);
    });

  const execCommand = withExecFlags(program.command("exec"));
  const typed = recordFlags(execCommand);
  execCommand
    .description("run a command in a sandbox")
    .argument("<SANDBOX>")
    .argument("<COMMAND...>")
    .action((reference: string, words: string[], flags: ExecFlags) => exec(context, reference, words, flags, typed));

  withSandboxFlags(program.command("shell"))
    .description("open a shell in a sandbox, or in a new one that is removed afterwards")
    .argument("[SANDBOX]")
    .option("--attach <TAG>", "rejoin a terminal that is still running")
    .action((reference: string | undefined, flags: SandboxFlags & { attach?: string }) =>
      shell(context, reference, flags),
    );
}

function withExecFlags(command: Command): Command {
  return withStreamFlags(withProcessFlags(command))
    .option("--tag <TAG>", "a name for the process, for `logs` and `shell --attach`")
    .passThroughOptions();
}

async function exec(
  context: Context,
  reference: string,
  words: string[],
  before: ExecFlags,
  earlier: Typed[],
): Promise<void> {
  // Flags may also stand between the sandbox and the command.
  const after = withExecFlags(new Command("exec")).exitOverride().allowExcessArguments();
  const later = recordFlags(after);
  after.parse(words, { from: "user" });
  const repeated = earlier.filter(({ option }) => later.some((each) => each.option.long === option.long));
  noteOverridden([...repeated, ...later], after.opts());
  const flags = { ...before, ...after.opts<ExecFlags>() };
  for (const list of ["env", "envFile"] as const)
    flags[list] = [...(before[list] ?? []), ...(after.opts<ExecFlags>()[list] ?? [])];
  const options = { ...processOptions(flags), tag: flags.tag, timeoutMs: flags.timeout };
  if (!flags.detach) requireTerminal(flags);
  const sandbox = await context.sandbox(reference);
  if (flags.detach)
    print((await sandbox.start(after.args, { ...options, stdin: flags.interactive, terminal: flags.tty })).tag);
  else await runInForeground(context, sandbox, after.args, flags, options);
}

async function create(context: Context, flags: SandboxFlags, ephemeral: boolean): Promise<Sandbox> {
  const options = { ...createOptions(flags), ephemeral, signal: context.signal };
  if (!options.network) await context.setUpIfAsked(NETWORK_TOOLS);
  const sandbox = await context.withSetup(() =>
    withProgress(({ show }) => context.hostler.create({ ...options, onProgress: show })),
  );
  for (const warning of sandbox.info.warnings) note(warning);
  // Whoever left the host's port open needs to learn it.
  if (flags.publish?.some((port) => !/(^|:)[1-9][\d-]*:[^:]+$/.test(port))) {
    for (const port of sandbox.info.ports) note(`publishing ${describePort(port)}`);
  }
  return sandbox;
}

async function run(context: Context, argv: string[], flags: RunFlags): Promise<void> {
  const { rm } = flags;
  if (flags.keep && rm) throw new HostlerError("invalid_request", "give --keep or --rm, not both");
  if (!flags.detach) requireTerminal(flags);
  const keep = flags.keep || (flags.detach && !rm);
  // Should we be killed, an ephemeral sandbox still goes when its command has ended.
  const sandbox = await create(context, flags, !keep);
  // Until its id has been shown, nobody could remove it.
  let remove = true;
  try {
    const line = commandLine(sandbox.info, argv, flags.entrypoint);
    const options = { tag: flags.template ? await claimMainTag(context, sandbox) : MAIN_TAG, timeoutMs: flags.timeout };
    if (flags.detach) {
      await sandbox.start(line, { ...options, stdin: flags.interactive, terminal: flags.tty, signal: context.signal });
      remove = false;
      context.printMade([sandbox.id]);
      return;
    }
    remove = !keep;
    if (keep) note(`keeping sandbox ${sandbox.id}`);
    await runInForeground(context, sandbox, line, flags, options);
  } catch (error) {
    if (!hasCode(error, "agent_unreachable")) throw error;
    remove = false;
    throw new HostlerError(error.code, `${error.message}. Follow the command with "hostler logs -f ${sandbox.id}"`);
  } finally {
    if (remove) await context.hostler.rpc.sandboxes.destroy({ sandbox: sandbox.id, quick: true });
  }
}

/** A template's memory may hold the main commands of earlier sandboxes. They run on, and keep their tags. */
async function claimMainTag({ signal }: Context, sandbox: Sandbox): Promise<string> {
  const taken = new Set((await sandbox.processes({ signal })).flatMap(({ tag, running }) => (running ? tag : [])));
  let tag = MAIN_TAG;
  for (let count = 2; taken.has(tag); count++) tag = `${MAIN_TAG}-${count}`;
  if (tag !== MAIN_TAG) await sandbox.update({ labels: { [MAIN_LABEL]: tag }, signal });
  return tag;
}

/** Docker's rule: arguments replace the image's Cmd and follow its Entrypoint. A new entrypoint drops the Cmd too. */
function commandLine(
  { image, entrypoint, cmd }: SandboxInfo,
  argv: string[],
  replacement: string | undefined,
): string[] {
  const line =
    replacement === undefined
      ? [...entrypoint, ...(argv.length > 0 ? argv : cmd)]
      : [...(replacement ? [replacement] : []), ...argv];
  if (line.length > 0) return line;
  throw new HostlerError("invalid_request", `the image "${image}" has no command of its own; give one after --`);
}

async function shell(
  context: Context,
  reference: string | undefined,
  flags: SandboxFlags & { attach?: string },
): Promise<void> {
  const streams = { interactive: true, tty: process.stdin.isTTY };
  const { attach, env, envFile, workdir, user, ...forNewSandbox } = flags;
  if (reference === undefined) {
    if (attach) throw new HostlerError("invalid_request", "--attach needs the sandbox that the terminal is in");
    return run(context, bestShell(), { ...flags, ...streams, entrypoint: "" });
  }
  if (Object.keys(forNewSandbox).length > 0) {
    throw new HostlerError("invalid_request", "a sandbox that exists takes only -e, --env-file, -w, -u and --attach");
  }
  const sandbox = await context.sandbox(reference);
  if (!attach)
    return runInForeground(context, sandbox, bestShell(), streams, processOptions({ env, envFile, workdir, user }));
  const child = await sandbox.attach(attach, { signal: context.signal });
  if (child.terminal && streams.tty) await child.resize(terminalSize());
  await joinProcess(context, sandbox, child, true);
}
