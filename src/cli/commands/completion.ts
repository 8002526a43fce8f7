import { Argument, type Command, Option } from "commander";
import type { Shell } from "../completion/scripts.js";
import { print } from "../output.js";

export function addCompletionCommand(program: Command): void {
  program
    .command("completion")
    .description("print the script that makes a shell complete commands, flags and names")
    .addArgument(new Argument("<SHELL>").choices(["bash", "zsh", "fish"] satisfies Shell[]))
    // How the scripts call back. The line comes on standard input, since it may hold a secret.
    .addOption(new Option("--answer").hideHelp())
    .action(async (shell: Shell, { answer }: { answer?: boolean }) => {
      if (!answer) return print((await import("../completion/scripts.js")).SCRIPTS[shell]);
      const { answerFor } = await import("../completion/answer.js");
      print(await answerFor(program, process.stdin));
    });
}
