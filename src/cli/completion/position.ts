// What may stand at the end of a command line, by commander's own rules.
import type { Argument, Command, Option } from "commander";

export interface Position {
  command: Command;
  /** As much of the last word as has been typed. */
  typed: string;
  /** What the word is a value of, if anything. */
  slot?: { of: Option | Argument; in: Command } | undefined;
  /** What comes before the value in that word, as in `--image=`. */
  prefix: string;
  takesCommand: boolean;
  takesFlag: boolean;
}

/** Commander has no getters for these. */
type Settings = { _defaultCommandName?: string | null; _passThroughOptions?: boolean };

/** The last word is the one at the cursor, which may be empty or have an open quote. */
export function wordsOf(line: string): string[] {
  const words = `${line}\0`.match(/(?:[^\s"'\\]|\\.|"(?:[^"\\]|\\.)*"?|'[^']*'?)+/gs) ?? [];
  return words.map((word) => word.replace(/\\(.)|["']/gs, "$1").replace("\0", ""));
}

export function defaultOf(command: Command): Command | undefined {
  return command.commands.find((each) => each.name() === (command as Settings)._defaultCommandName);
}

function optionOf(command: Command, flag: string): Option | undefined {
  return command.options.find(({ long, short }) => flag === long || flag === short);
}

/** The option that takes the next word as its value. Of bundled ones, as in `-itw`, only the last can. */
function awaitingValue(command: Command, word: string): Option | undefined {
  const flags = word.startsWith("--") ? [word] : [...word.slice(1)].map((letter) => `-${letter}`);
  const first = flags.findIndex((flag) => optionOf(command, flag)?.required);
  return first === flags.length - 1 ? optionOf(command, flags[first] ?? "") : undefined;
}

function argumentAt({ registeredArguments: all }: Command, index: number): Argument | undefined {
  return all[index] ?? (all.at(-1)?.variadic ? all.at(-1) : undefined);
}

/** `words` follow the program's name. */
export function positionAfter(program: Command, words: string[]): Position {
  let [command, operands, takesFlag] = [program, 0, true];
  let awaited: Option | undefined;
  for (const word of words.slice(0, -1)) {
    const named = operands === 0 && command.commands.find((each) => each.name() === word);
    if (awaited) awaited = undefined;
    else if (named) command = named;
    else if (word === "help" && operands === 0 && command.commands.length > 0) continue;
    else {
      command = defaultOf(command) ?? command;
      if (takesFlag && word === "--") takesFlag = false;
      else if (takesFlag && /^-./.test(word)) awaited = awaitingValue(command, word);
      // The flags that follow the first word of a sandbox's command are that command's.
      else if (argumentAt(command, operands++)?.variadic && (command as Settings)._passThroughOptions)
        takesFlag = false;
    }
  }
  const [typed, acting] = [words.at(-1) ?? "", defaultOf(command) ?? command];
  const [prefix = "", flag = ""] = (takesFlag && !awaited && /^(--[^=]+)=/.exec(typed)) || [];
  const isFlag = takesFlag && !awaited && typed.startsWith("-");
  const of = awaited ?? (isFlag ? optionOf(acting, flag) : argumentAt(acting, operands));
  return {
    ...{ command, typed, prefix, slot: of && { of, in: acting } },
    takesCommand: operands === 0 && takesFlag && !awaited && !isFlag,
    takesFlag: isFlag && !prefix,
  };
}
