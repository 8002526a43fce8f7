import type { Command } from "commander";
import type { HostInfo } from "../../sdk/fleet.js";
import { HostlerError } from "../../wire/errors.js";
import { FULL_ACCESS_REMEDY, FULL_ACCESS_RISK } from "../../wire/full-access.js";
import { formatBytes } from "../../wire/limits.js";
import type { Context } from "../context.js";
import { withJsonFlag } from "../flags.js";
import { forEach } from "../for-each.js";
import { age, note, print, printListing } from "../output.js";
import { duration, each, positiveInteger } from "../values.js";

type Json = { json?: boolean };

function stateOf({ state, draining, problems, held }: HostInfo): string {
  return [state, draining && "draining", held > 0 && `${held} held`, ...problems].filter(Boolean).join(", ");
}

export function addHostCommands(host: Command, context: Context): void {
  const { signal } = context;
  const fleet = async () => (await context.hub()).fleet;

  withJsonFlag(host.command("ls", { isDefault: true }))
    .description("list them")
    .action(async (flags: Json) => {
      const hosts = (await (await fleet()).hosts({ signal })).sort((a, b) => a.name.localeCompare(b.name));
      printListing(hosts, flags, {
        ID: ({ id }) => id,
        NAME: ({ name }) => name,
        TEAM: ({ team }) => team,
        SANDBOXES: ({ sandboxes }) => `${sandboxes}`,
        INSTANCES: ({ instances }) => `${instances}`,
        CPU: ({ cpuPercent }) => (cpuPercent === undefined ? "" : `${cpuPercent} %`),
        MEMORY: ({ memoryUsedBytes: used, memoryBytes: all }) =>
          used && all ? `${formatBytes(used)} / ${formatBytes(all)}` : "",
        SEEN: ({ lastSeenAt }) => age(lastSeenAt),
        ACCESS: ({ remoteAccess }) => remoteAccess,
        STATE: stateOf,
      });
      if (!flags.json && hosts.some(({ remoteAccess }) => remoteAccess === "full"))
        note(`where ACCESS is full, ${FULL_ACCESS_RISK}; ${FULL_ACCESS_REMEDY}`);
    });

  host
    .command("drain")
    .description("place no more sandboxes on hosts; those that they have run on")
    .argument("<HOST...>")
    .option("--undo", "use them again")
    .action((hosts: string[], { undo }: { undo?: boolean }) =>
      forEach(context, hosts, async (each) => {
        const { name, sandboxes } = await (await fleet()).update(each, { draining: !undo, signal });
        if (!undo && sandboxes > 0) note(`sandboxes still on ${name}: ${sandboxes}`);
      }),
    );

  host
    .command("set")
    .description("change a host's name, or the settings that its poll brings it")
    .argument("<HOST>")
    .option("--name <NAME>")
    .option("--poll <TIME>", "how often it checks in; 0 for its own heartbeat_seconds", duration)
    .option("--update-window <HH:MM-HH:MM>", "when it runs update jobs, by its own clock; empty for at once")
    .action(
      async (reference: string, { poll, ...changes }: { name?: string; poll?: number; updateWindow?: string }) => {
        if (poll === undefined && Object.keys(changes).length === 0)
          throw new HostlerError("invalid_request", 'nothing to set; see "hostler host set --help"');
        print(
          (await (await fleet()).update(reference, { ...changes, pollSeconds: poll && Math.ceil(poll / 1000), signal }))
            .id,
        );
      },
    );

  host
    .command("rm")
    .description("cut hosts off, and forget them and their escrow; their workloads keep running")
    .argument("<HOST...>")
    .action((hosts: string[]) => forEach(context, hosts, async (each) => (await fleet()).remove(each, { signal })));

  withJsonFlag(host.command("probe"))
    .description("see from the hub whether TCP ports of a host can be reached")
    .argument("<HOST>")
    .argument("<PORT...>", "up to 16", each(positiveInteger))
    .action(async (reference: string, ports: number[], flags: Json) => {
      const report = await (await fleet()).probe(reference, ports, { signal });
      if (report.results.some(({ ok }) => !ok)) context.exitCode = 1;
      if (flags.json) return print(JSON.stringify(report, null, 2));
      printListing(report.results, flags, {
        ADDRESS: ({ host: address }) => address,
        PORT: ({ port }) => `${port}`,
        RESULT: ({ ok, latency_ms, error }) => (ok ? `open, ${latency_ms} ms` : `${error}`),
      });
    });

  withJsonFlag(host.command("alerts"))
    .description("list the latest alerts")
    .argument("[HOST]")
    .action(async (reference: string | undefined, flags: Json) =>
      printListing(await (await fleet()).alerts({ host: reference, signal }), flags, {
        WHEN: ({ at }) => age(at),
        TYPE: ({ type }) => type,
        STATE: ({ state }) => state,
        WHAT: ({ text }) => text,
      }),
    );
}
