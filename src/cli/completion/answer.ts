import { text } from "node:stream/consumers";
import type { Command } from "commander";
import { defaultOf, type Position, positionAfter, wordsOf } from "./position.js";
import { type Candidate, kindsOf, namesOf } from "./values.js";

/** A name may come from a hub, and lands on the user's command line unquoted. */
const PLAIN_WORD = /^[\w@.:/=+-]+$/;

/** The answer that scripts.ts describes, for a line up to the cursor. */
export async function answerFor(program: Command, line: NodeJS.ReadableStream): Promise<string> {
  const position = positionAfter(program, wordsOf(await text(line)).slice(1));
  const { slot, prefix, typed } = position;
  const kinds = slot ? kindsOf(slot.of, slot.in) : [];
  const values = slot?.of.argChoices?.map((choice): Candidate => [choice, ""]) ?? (await namesOf(kinds));
  const candidates = [...ownWords(position), ...values.map(([word, about]): Candidate => [prefix + word, about])];
  const lines = candidates
    .filter(([word]) => word.startsWith(typed) && PLAIN_WORD.test(word))
    .map(([word, about]) => `${word}\t${about.replace(/\p{Cc}/gu, " ")}`);
  return [kinds.includes("FILE") ? "files" : "words", ...lines].join("\n");
}

function ownWords({ command, takesCommand, takesFlag }: Position): Candidate[] {
  const help = command.createHelp();
  if (takesCommand) return help.visibleCommands(command).map((each) => [each.name(), each.description()]);
  const options = takesFlag ? help.visibleOptions(defaultOf(command) ?? command) : [];
  return options.map(({ long, short = "", description }) => [long ?? short, description]);
}
