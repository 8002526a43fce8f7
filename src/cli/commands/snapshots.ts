import type { Command } from "commander";
import { HostlerError } from "../../wire/errors.js";
import { formatBytes } from "../../wire/limits.js";
import type { Context } from "../context.js";
import { withJsonFlag } from "../flags.js";
import { forEach } from "../for-each.js";
import { age, print, printListing } from "../output.js";

export function addSnapshotCommands(snapshot: Command, context: Context): void {
  const { signal } = context;
  snapshot
    .command("create", { isDefault: true })
    .description("save a sandbox, which keeps running, and print the template's name (the word `create` is optional)")
    .argument("<SANDBOX>")
    .argument("[NAME]")
    .option("--name <NAME>", "the same as NAME")
    .option("--replace", "replace a template of that name")
    .option("--disk-only", "leave out a VM's memory")
    .action(
      async (
        reference: string,
        name: string | undefined,
        flags: { name?: string; replace?: boolean; diskOnly?: boolean },
      ) => {
        print((await (await context.sandbox(reference)).snapshot(name ?? flags.name, { ...flags, signal })).name);
      },
    );

  withJsonFlag(snapshot.command("ls"))
    .description("list templates")
    .action(async (flags: { json?: boolean }) =>
      printListing(await context.hostler.templates.list({ signal }), flags, {
        NAME: ({ name }) => name,
        DRIVER: ({ driver }) => driver,
        IMAGE: ({ image }) => image,
        HOLDS: ({ memory }) => (memory ? "disk, memory" : "disk"),
        SIZE: ({ sizeBytes }) => formatBytes(sizeBytes),
        CREATED: ({ createdAt }) => age(createdAt),
      }),
    );

  snapshot
    .command("rollback")
    .description("put a sandbox back to a template; what it did since is lost")
    .argument("<SANDBOX>")
    .argument("<NAME>")
    .action(async (reference: string, name: string) => {
      print((await (await context.sandbox(reference)).rollback(name, { signal })).id);
    });

  snapshot
    .command("rm")
    .description("delete templates; sandboxes made from them keep working")
    .argument("<NAME...>")
    .action((names: string[]) =>
      forEach(context, names, async (name) => {
        if (await context.hostler.templates.remove(name, { signal })) return;
        throw new HostlerError("template_not_found", `there is no template "${name}"; see "hostler snapshot ls"`);
      }),
    );
}
