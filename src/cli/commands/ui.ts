import { once } from "node:events";
import { type Command, InvalidArgumentError } from "commander";
import { type Address, parseAddress } from "../../wire/address.js";
import type { Context } from "../context.js";
import { note, print } from "../output.js";

function address(text: string): Address {
  const parsed = parseAddress(/^\d+$/.test(text) ? `:${text}` : text, "127.0.0.1");
  if (parsed) return parsed;
  throw new InvalidArgumentError("Give HOST:PORT, such as 127.0.0.1:7780.");
}

export function addUiCommand(program: Command, context: Context): void {
  const { signal } = context;
  program
    .command("ui")
    .description("serve the web console for this machine, and print the link that opens it")
    .option("--listen <HOST:PORT>", "where to listen (default 127.0.0.1:7780, or a free port)", address)
    .action(async ({ listen }: { listen?: Address }) => {
      if (process.env.HOSTLER_URL) note("this shows the agent of this machine; a hub has its console at its own URL");
      const { startUi } = await import("../ui-server.js");
      const ui = await startUi(listen);
      if (!ui.isLoopback) note("this is plain HTTP, so whoever can watch the network can take over the agent");
      note("whoever has this link has all your rights over the agent; Ctrl-C ends it");
      print(ui.link);
      if (!signal.aborted) await once(signal, "abort");
      ui.close();
      context.exitCode = 0;
    });
}
