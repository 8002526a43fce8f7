import type { Command } from "commander";
import type { Network } from "../../sdk/types/sandbox.js";
import { HostlerError } from "../../wire/errors.js";
import type { Context } from "../context.js";
import {
  type LifetimeFlags,
  lifetimeOf,
  type SleepFlags,
  secretsOf,
  sleepPolicy,
  withLifetimeFlags,
  withSecretFlag,
  withSleepFlags,
} from "../flags.js";
import { note, print } from "../output.js";
import { noteUnused } from "../unused-input.js";
import { each, pairs, positiveInteger } from "../values.js";

type SetFlags = SleepFlags &
  LifetimeFlags & {
    secret?: string[];
    secretRm?: string[];
    unpin?: boolean;
    net?: Network;
    label?: string[];
    labelRm?: string[];
  };

/** `changes` has null for what is to be removed. */
function noteIdleRemovals(
  flag: string,
  names: string[] | undefined,
  present: string[],
  changes: Record<string, unknown>,
): void {
  for (const name of names ?? []) {
    if (changes[name] !== null) noteUnused(`${flag}-rm ${name}`, `with ${flag} ${name}`);
    else if (!present.includes(name)) noteUnused(`${flag}-rm ${name}`, "as the sandbox has none of that name");
  }
}

export function addSettingsCommands(program: Command, context: Context): void {
  const { signal } = context;

  withSecretFlag(withSleepFlags(withLifetimeFlags(program.command("set"))))
    .description("change a sandbox's lifetime, network, labels, sleep policy or secrets, without waking it")
    .argument("<SANDBOX>")
    .option("--no-auto-resume", "stay paused until it is resumed")
    .option("--net <NETWORK>", "public, or allow=LIST")
    .option("-l, --label <KEY=VALUE>", "attach a label", each(String))
    .option("--label-rm <KEY>", "remove a label", each(String))
    .option("--unpin", "let it sleep again")
    .option("--secret-rm <NAME>", "remove a secret", each(String))
    .action(async (reference: string, flags: SetFlags) => {
      if (Object.keys(flags).length === 0)
        throw new HostlerError("invalid_request", 'nothing to set; see "hostler set --help"');
      if (flags.pin && flags.unpin) throw new HostlerError("invalid_request", "give --pin or --unpin, not both");
      const sleep = { ...sleepPolicy(flags), ...(flags.unpin && { pinned: false }) };
      const secrets = {
        ...Object.fromEntries((flags.secretRm ?? []).map((name) => [name, null])),
        ...secretsOf(flags.secret),
      };
      const labels = { ...Object.fromEntries((flags.labelRm ?? []).map((key) => [key, null])), ...pairs(flags.label) };
      const changes = { ...sleep, ...lifetimeOf(flags), network: flags.net, labels, secrets, signal };
      const sandbox = await context.sandbox(reference);
      const before = sandbox.info;
      noteIdleRemovals("--secret", flags.secretRm, before.secrets, secrets);
      noteIdleRemovals("--label", flags.labelRm, Object.keys(before.labels), labels);
      const { id, warnings } = await sandbox.update(changes);
      for (const warning of warnings) if (!before.warnings.includes(warning)) note(warning);
      print(id);
    });

  program
    .command("preview")
    .description("print a URL that reaches an HTTP server in a sandbox; only those who have the URL can use it")
    .argument("<SANDBOX>")
    .argument("<PORT>", "the server's port inside", positiveInteger)
    .option("--public", "leave the secret out of the URL")
    .option("--revoke", "make the URL stop working")
    .action(async (reference: string, port: number, flags: { public?: boolean; revoke?: boolean }) => {
      const sandbox = await context.sandbox(reference);
      if (flags.revoke) await sandbox.revokePreview(port, { signal });
      else print(await sandbox.previewUrl(port, { public: flags.public, signal }));
    });
}
