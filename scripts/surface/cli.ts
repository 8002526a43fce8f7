import type { Command, Option } from "commander";
import { defaultOf } from "../../src/cli/completion/position.js";
import { Context } from "../../src/cli/context.js";
import { createProgram } from "../../src/cli/program.js";

function optionLines({ long, short, required, argChoices = [], envVar }: Option): string[] {
  return [
    ...[long, short].flatMap((flag) => (flag ? `${flag}${required ? " VALUE" : ""}` : [])),
    ...(long && short ? [`${short} is ${long}`] : []),
    ...argChoices.map((choice) => `${long} ${choice}`),
    ...(envVar ? [`${long} is read from ${envVar}`] : []),
  ];
}

/** Hidden commands and flags count: installed units, wardens and completion scripts go on using them. */
function commandLines(command: Command): string[] {
  const { registeredArguments: operands, options, commands } = command;
  const mandatory = options.flatMap(({ mandatory, long }) => (mandatory ? ` and ${long}` : []));
  const usual = defaultOf(command);
  return [
    `needs ${operands.filter(({ required }) => required).length}${mandatory.join("")}`,
    ...(usual ? [`means ${usual.name()}`] : []),
    ...operands.flatMap(({ variadic, argChoices = [] }, index) =>
      ["", ...(variadic ? ["..."] : []), ...argChoices.map((choice) => ` ${choice}`)].map(
        (more) => `(${index + 1})${more}`,
      ),
    ),
    ...options.flatMap(optionLines),
    ...commands.flatMap(commandLines),
  ].flatMap((line) => [command.name(), ...command.aliases()].map((name) => `${name} ${line}`));
}

export function cliSurface(): string[] {
  return commandLines(createProgram(new Context()));
}
