import type { Command } from "commander";
import { formatBytes, MiB } from "../../wire/limits.js";
import type { Context } from "../context.js";
import { withJsonFlag } from "../flags.js";
import { forEach } from "../for-each.js";
import { age, print, printListing } from "../output.js";
import { megabytes } from "../values.js";

export function addVolumeCommands(volume: Command, context: Context): void {
  const { signal } = context;
  volume
    .command("create")
    .description("make a volume of a chosen size; `-v NAME:/path` makes one by itself")
    .argument("<NAME>")
    .option("--size <SIZE>", "its size as a VM's disk (default 10g)", megabytes)
    .action(async (name: string, { size }: { size?: number }) => {
      print((await context.hostler.volumes.create(name, { sizeMb: size, signal })).name);
    });

  withJsonFlag(volume.command("ls"))
    .description("list volumes")
    .action(async (flags: { json?: boolean }) =>
      printListing(await context.hostler.volumes.list({ signal }), flags, {
        NAME: ({ name }) => name,
        "SIZE IN A VM": ({ sizeMb }) => formatBytes(sizeMb * MiB),
        CREATED: ({ createdAt }) => age(createdAt),
        "USED BY": ({ sandboxes }) => sandboxes.join(", "),
      }),
    );

  volume
    .command("rm")
    .description("delete volumes and their data")
    .argument("<NAME...>")
    .action((names: string[]) => forEach(context, names, (name) => context.hostler.volumes.remove(name, { signal })));
}
