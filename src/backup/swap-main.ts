// The program that does one swap. It reads its request from standard input, and prints its failure, both as JSON.
import { json } from "node:stream/consumers";
import { HostlerError } from "../wire/errors.js";
import type { SwapFailure, SwapRequest } from "./folders.js";
import { swapFolder } from "./swap.js";

async function main(): Promise<void> {
  const { swap, agent } = (await json(process.stdin)) as SwapRequest;
  // An agent that died before we asked to die with it has a successor, who is doing the same swap.
  if (process.ppid !== agent) throw new HostlerError("cancelled", "the agent has gone");
  await swapFolder(swap);
}

main().catch((error: unknown) => {
  const { code, message } = HostlerError.from(error);
  const failure: SwapFailure = { code, message: message.replace(/\/proc\/self\/fd\/\d+/g, "…") };
  process.stdout.write(JSON.stringify(failure));
  process.exitCode = 1;
});
