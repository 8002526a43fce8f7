import { type Command, Option } from "commander";
import type { HubOptions } from "../../hub/options.js";
import { defaultHome } from "../../linux/home.js";
import { type Address, parseAddress } from "../../wire/address.js";
import { HostlerError } from "../../wire/errors.js";
import { limits, MiB } from "../../wire/limits.js";
import type { Context } from "../context.js";
import { each, positiveInteger } from "../values.js";

const LISTEN = "0.0.0.0:7443";

function address(text: string): Address {
  const parsed = parseAddress(text);
  if (parsed) return parsed;
  throw new HostlerError("invalid_request", `"${text}" is no address; give HOST:PORT, such as ${LISTEN}`);
}

export function addHubCommand(program: Command, context: Context): void {
  const secret = (flags: string, description: string, variable: string): Option =>
    new Option(flags, description).env(variable);
  program
    .command("hub")
    .description("run the hub of a fleet in the foreground")
    .addOption(
      new Option("--listen <HOST:PORT>", "the API and the console")
        .argParser(address)
        .default(parseAddress(LISTEN), LISTEN),
    )
    .addOption(secret("--database <URL>", "PostgreSQL, in place of SQLite", "HOSTLER_DATABASE"))
    .addOption(secret("--nats <URL,...>", "your broker, in place of the hub's own", "HOSTLER_NATS"))
    .addOption(secret("--webhook <URL>", "where alerts are posted", "HOSTLER_WEBHOOK"))
    .option("--nats-listen <HOST:PORT>", "the hub's own broker (default port 4222, if that is free)", address)
    .option("--nats-advertise <URL,...>", "where hosts are told that the broker is")
    .option("--nats-ca <FILE>", "the authority of your broker's certificate")
    .option("--nats-users <FILE>", "keep the users in this file, which your broker includes")
    .option("--nats-pid <FILE>", "your broker's pid_file, to make it read that again")
    .option("--tls-cert <FILE>", "your certificate, in place of the hub's own; SIGHUP reads it again")
    .option("--tls-key <FILE>", "its key")
    .option("--tls-name <NAME>", "one more name or address for the hub's own certificate", each(String))
    .option("--preview-listen <HOST:PORT>", "preview URLs (default a free port)", address)
    .option("--preview-url <URL>", "what preview URLs begin with, behind a proxy")
    .option("--e2b-domain <NAME>", "what follows PORT-ID. in the names that E2B's getHost gives")
    .option(
      "--buffer-mb <N>",
      "the memory budget for what it buffers for callers",
      positiveInteger,
      limits.bufferBytes / MiB,
    )
    .addOption(new Option("--log-level <LEVEL>").choices(["debug", "info", "warn", "error"]).default("info"))
    .action(async (flags: Omit<HubOptions, "home">) => {
      // It takes the place of the arguments in the process list.
      if (process.argv.some((word) => /:\/\/.*[@?]|^--webhook/.test(word))) process.title = "hostler hub";
      const stopping = new AbortController();
      for (const name of ["SIGTERM", "SIGINT"])
        process.on(name, () => (stopping.signal.aborted ? process.exit(1) : stopping.abort()));
      const { runHub } = await import("../../hub/hub.js");
      await context.withSetup(() => runHub({ ...flags, home: defaultHome() }, stopping.signal));
    });
}
