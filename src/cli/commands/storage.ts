import type { Command } from "commander";
import { formatBytes } from "../../wire/limits.js";
import type { Context } from "../context.js";
import { withJsonFlag, withYesFlag } from "../flags.js";
import { forEach } from "../for-each.js";
import { printListing } from "../output.js";

export function addStorageCommands(storage: Command, context: Context): void {
  const { signal } = context;

  withJsonFlag(storage.command("ls", { isDefault: true }))
    .description("list them")
    .action(async (flags: { json?: boolean }) =>
      printListing(await context.hostler.storage.list({ signal }), flags, {
        ID: ({ id }) => id,
        TYPE: ({ type }) => type,
        CLASS: (target) => target.class,
        ROLE: ({ role }) => role,
        WHERE: ({ path, durableId }) => path || durableId,
        FREE: ({ freeBytes }) => (freeBytes === undefined ? "" : formatBytes(freeBytes)),
        STATE: ({ state, detail, migratedTo }) =>
          state + (migratedTo && `, moved to ${migratedTo}`) + (detail && ` (${detail})`),
      }),
    );
  storage
    .command("attach")
    .description("take detached targets into use again")
    .argument("<STORAGE...>")
    .action((ids: string[]) =>
      forEach(context, ids, (id) => context.hostler.storage.setState(id, "attached", { signal })),
    );

  const retire = (
    name: string,
    description: string,
    work: (id: string, confirm: boolean) => Promise<unknown>,
  ): Command =>
    withYesFlag(storage.command(name))
      .description(`${description}; what is on them stays`)
      .argument("<STORAGE...>")
      .action((ids: string[], { yes }: { yes?: boolean }) =>
        forEach(context, ids, (id) => context.withConsent(yes, (confirm) => work(id, confirm))),
      );
  for (const [name, state, description] of [
    ["detach", "disconnected", "stop the instances on targets, and unmount those"],
    ["decommission", "decommissioned", "detach targets for good"],
  ] as const)
    retire(name, description, (id, confirm) => context.hostler.storage.setState(id, state, { confirm, signal }));
  retire("rm", "forget targets that nothing uses", (id, confirm) =>
    context.hostler.storage.remove(id, { confirm, signal }),
  );
}
