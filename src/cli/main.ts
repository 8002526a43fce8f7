import { CommanderError } from "commander";
import { type ErrorCode, HostlerError } from "../wire/errors.js";
import { Context, OUR_FAILURE } from "./context.js";
import { note } from "./output.js";
import { createProgram } from "./program.js";
import { warnOfUnusedInput } from "./unused-input.js";

const EXIT_CODES: Partial<Record<ErrorCode, number>> = { command_not_found: 127, command_not_executable: 126 };

async function main(): Promise<never> {
  const context = new Context();
  try {
    await warnOfUnusedInput(createProgram(context)).parseAsync();
  } catch (thrown) {
    if (thrown instanceof CommanderError) context.exitCode = thrown.exitCode && OUR_FAILURE;
    else if (!context.signal.aborted) {
      const error = HostlerError.from(thrown);
      note(error.message);
      context.exitCode = EXIT_CODES[error.code] ?? OUR_FAILURE;
    }
  }
  // Standard input may still be open, so we leave by force, once what we wrote has gone out.
  await Promise.all(
    [process.stdout, process.stderr].map((stream) => new Promise((resolve) => stream.write("", resolve))),
  );
  return process.exit(context.exitCode);
}

void main();
