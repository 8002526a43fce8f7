import { hasCode, messageOf } from "../wire/errors.js";
import { type Context, OUR_FAILURE } from "./context.js";
import { note, print } from "./output.js";

/** Tries every one, printing those that worked and reporting those that did not. */
export async function forEach(
  context: Context,
  names: string[],
  work: (name: string) => Promise<unknown>,
): Promise<void> {
  for (const name of names) {
    try {
      await work(name);
      print(name);
    } catch (error) {
      // Behind a hub, the next may be on a host that answers.
      if (context.signal.aborted || (hasCode(error, "agent_unreachable") && !process.env.HOSTLER_URL)) throw error;
      note(messageOf(error));
      context.exitCode = OUR_FAILURE;
    }
  }
}
