// Warns of flags and arguments that a command accepts but would not act on. They stay accepted, for scripts that have them.
import type { Command, Option } from "commander";
import { note } from "./output.js";

type Flags = Record<string, unknown>;
/** A flag, the condition under which it has no effect, and that condition in words. */
type Rule = [flag: string, applies: (flags: Flags, operands: unknown[]) => unknown, when: string];

const WITHOUT_GOLDEN = ["--storage", "--archive-storage", "--bridge"].map(
  (flag): Rule => [flag, ({ golden }) => golden === undefined, "without --golden"],
);

/** What the command line alone shows. A flag that is useless for one kind of target is its command's to report. */
const RULES: Record<string, Rule[]> = {
  ls: [["--json", ({ quiet }) => quiet, "with --quiet"]],
  shell: ["--env", "--env-file", "--workdir", "--user"].map((flag) => [
    flag,
    ({ attach }) => attach,
    "with --attach, as the command runs already",
  ]),
  "snapshot create": [
    ["--name", ({ name }, [, given]) => given !== undefined && given !== name, "when NAME is given too"],
    ["--replace", ({ name }, [, given]) => !name && !given, "without a name"],
  ],
  preview: [["--public", ({ revoke }) => revoke, "with --revoke"]],
  audit: [["--lines", ({ verify }, [word]) => verify || word, "when the log is only verified"]],
  "token create": [
    ["--expires", ({ expires, join, restore }) => expires === 0 && (join || restore), "as 0: a join token lasts 1h"],
  ],
  join: [["--name", ({ restore }) => restore, 'with --restore, which keeps the lost name; see "hostler host set"']],
  hub: [["--tls-name", ({ tlsCert, nats }) => tlsCert && nats, "with both --tls-cert and --nats"]],
  "setup proxmox": [...WITHOUT_GOLDEN, ["--token-id", ({ golden }) => golden !== undefined, "with --golden"]],
};

/** The empty text means something to these. To all others it is the same as leaving them out. */
const TAKE_EMPTY = new Set(["run --entrypoint", "host set --update-window", "job sign --trusted-comment"]);
/** These change this machine whatever HOSTLER_URL says, and could be taken to follow it. */
const LOCAL_ONLY = /^(leave|setup|service (install|uninstall|status))$/;
/** These use no agent, or reach the hub of this home without HOSTLER_URL. */
const NOT_AT_THE_AGENT = /^(agent|hub|join|leave|completion|service|host|team|token|job (keygen|sign))\b/;

export function noteUnused(input: string, when: string): void {
  note(`${input} has no effect ${when}`);
}

/** Such as "snapshot create". */
export function pathOf(command: Command): string {
  return command.parent?.parent ? `${pathOf(command.parent)} ${command.name()}` : command.name();
}

/** Also reports any flag that a command ends without having read, so none can be declared and then forgotten. */
export function warnOfUnusedInput(program: Command): Command {
  const typed = new Map<Command, Typed[]>();
  const read = new Set<string | symbol>();
  const reported = new Set<Option>();
  const report = (option: Option, when: string): void => {
    if (!reported.has(option)) noteUnused(option.long ?? option.flags, when);
    reported.add(option);
  };
  const watch = (command: Command): void => {
    typed.set(command, recordFlags(command));
    command.commands.forEach(watch);
  };
  watch(program);

  return program
    .hook("preAction", (_, command) => {
      const path = pathOf(command);
      const flags = command.opts();
      const given = typed.get(command) ?? [];
      noteOverridden(given, flags);
      for (const { option } of (command.parent && typed.get(command.parent)) ?? []) report(option, `on "${path}"`);
      for (const { option } of given) {
        if (flags[option.attributeName()] === "" && !TAKE_EMPTY.has(`${path} ${option.long}`))
          report(option, "when it is empty");
        for (const [flag, applies, when] of RULES[path] ?? [])
          if (flag === option.long && applies(flags, command.processedArgs)) report(option, when);
      }
      for (const [index, operand] of command.registeredArguments.entries())
        if (!operand.required && command.processedArgs[index] === "") noteUnused(operand.name(), "when it is empty");
      noteUnusedVariables(path, command.processedArgs);
      // Commander hands the action what `opts` returns.
      const watched = new Proxy(flags, { get: (target, key) => read.add(key) && Reflect.get(target, key) });
      command.opts = () => watched as never;
    })
    .hook("postAction", (_, command) => {
      for (const { option } of typed.get(command) ?? []) if (!read.has(option.attributeName())) report(option, "here");
    });
}

export interface Typed {
  option: Option;
  value: string | undefined;
}

/** The list fills as the command line is parsed. */
export function recordFlags(command: Command): Typed[] {
  const given: Typed[] = [];
  for (const option of command.options)
    command.on(`option:${option.name()}`, (value?: string) => given.push({ option, value }));
  return given;
}

/** Of a flag that takes one value, the last counts. */
export function noteOverridden(given: Typed[], flags: Flags): void {
  const last = new Map(given.map((each) => [each.option.attributeName(), each]));
  for (const [name, { option, value }] of last) {
    const earlier = given.find(
      (each) => each.option.attributeName() === name && (each.option.long !== option.long || each.value !== value),
    );
    if (earlier && !Array.isArray(flags[name]))
      noteUnused(`the earlier ${earlier.option.long}`, `before another ${option.long}`);
  }
}

function noteUnusedVariables(path: string, [part]: unknown[]): void {
  const { HOSTLER_URL, HOSTLER_HOST } = process.env;
  // The agent prepares drivers, and refuses a remote caller by itself.
  const isAgents = path === "setup" && (part === "container" || part === "vm");
  if (HOSTLER_URL && LOCAL_ONLY.test(path) && !isAgents)
    noteUnused("HOSTLER_URL", `on "${path}", which is about this machine`);
  if (HOSTLER_HOST && !HOSTLER_URL && !NOT_AT_THE_AGENT.test(path))
    noteUnused("HOSTLER_HOST", "without HOSTLER_URL, so this is about this machine");
}
