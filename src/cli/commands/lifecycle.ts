import type { Command } from "commander";
import type { Sandbox } from "../../sdk/sandbox.js";
import { HostlerError, hasCode } from "../../wire/errors.js";
import type { Context } from "../context.js";
import { forEach } from "../for-each.js";
import { note } from "../output.js";
import { noteUnused } from "../unused-input.js";
import { positiveInteger } from "../values.js";

export function addLifecycleCommands(program: Command, context: Context): void {
  const { signal } = context;
  const onEach = (references: string[], work: (sandbox: Sandbox) => Promise<unknown>): Promise<void> =>
    forEach(context, references, async (reference) => work(await context.sandbox(reference)));

  program
    .command("rm")
    .description("destroy sandboxes, whatever their state, or remove instances")
    .argument("[SANDBOX...]")
    .option("-a, --all", "every sandbox")
    .option("-f, --force", "a sandbox that does not exist is no error")
    .option("-y, --yes", "confirm the removal of an instance; its folders on the host and its backups stay")
    .option("--volumes", "also delete an instance's named volumes and snapshots")
    .action(
      async (
        references: string[],
        { all, force, yes, volumes }: Partial<Record<"all" | "force" | "yes" | "volumes", boolean>>,
      ) => {
        if (Boolean(all) === references.length > 0)
          throw new HostlerError("invalid_request", "name the sandboxes to remove, or give --all");
        const chosen = all ? (await context.hostler.list({ signal })).map(({ id }) => id) : references;
        await forEach(context, chosen, async (reference) => {
          const instance = all ? undefined : await context.instance(reference);
          if (instance) {
            await context.withConsent(yes, (confirm) => instance.remove({ confirm, volumes, signal }));
            const { declared, source } = instance.info;
            if (declared && source === "config")
              note(`"${instance.id}" is still in hostler.toml; take it out, or the next reload will make it anew`);
            return;
          }
          const sandbox = await context.sandbox(reference).catch((error: unknown) => {
            if (!(force || all) || !hasCode(error, "sandbox_not_found")) throw error;
          });
          await sandbox?.destroy({ signal });
          if (volumes && sandbox) noteUnused("--volumes", 'on a sandbox, whose volumes stay; see "hostler volume rm"');
        });
      },
    );

  program
    .command("pause")
    .description("freeze containers, or move VMs to disk")
    .argument("<SANDBOX...>")
    .action((references: string[]) => onEach(references, (sandbox) => sandbox.pause({ signal })));

  program
    .command("resume")
    .description("continue paused sandboxes, or start stopped ones from their disks")
    .argument("<SANDBOX...>")
    .action((references: string[]) =>
      onEach(references, async (sandbox) => {
        const wasRunning = sandbox.info.status === "running";
        const { detail } = await sandbox.resume({ signal });
        if (detail && !wasRunning) note(`${sandbox.id}: ${detail}`);
      }),
    );

  program
    .command("fork")
    .description("copy a sandbox as it is now, and print the new ids")
    .argument("<SANDBOX>")
    .option("-n, --count <N>", "how many copies", positiveInteger, 1)
    .action(async (reference: string, { count }: { count: number }) => {
      const copies = await (await context.sandbox(reference)).fork(count, { signal });
      context.printMade(copies.map(({ id }) => id));
    });
}
