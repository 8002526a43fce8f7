import { setTimeout as sleep } from "node:timers/promises";
import type { Command } from "commander";
import { dateOf } from "../../sdk/convert.js";
import { HostlerError } from "../../wire/errors.js";
import type { AgentUpdate } from "../../wire/gen/hostler/v1/update_pb.js";
import type { Context } from "../context.js";
import { withJsonFlag } from "../flags.js";
import { age, note, print, printable } from "../output.js";
import { acrossRestarts } from "../restart.js";

const POLL_MS = 200;

export function addUpdateCommands(program: Command, context: Context): void {
  const update = program
    .command("update")
    .description("update the agent to a signed release, and wait until that is committed or rolled back")
    .argument("[URL]", "the release (default: url under [update])")
    .action((url: string | undefined) => install(context, url));

  withJsonFlag(update.command("status"))
    .description("show which version runs, and how the last update went")
    .action((flags: { json?: boolean }) => showStatus(context, flags));
}

async function install({ hostler, signal }: Context, url: string | undefined): Promise<void> {
  const { id, version } = await hostler.rpc.updates.beginUpdate({ url }, { signal });
  note(`${version} is verified and staged; the agent restarts, and is watched for its health window`);
  const outcome = await acrossRestarts(signal, async ({ rpc }) => {
    for (;;) {
      await sleep(POLL_MS, undefined, { signal });
      const { underWay, last } = await rpc.updates.getUpdateStatus({}, { signal });
      if (underWay?.id !== id) return last;
    }
  });
  if (outcome?.id !== id) throw new HostlerError("conflict", 'another update came after this one; see "hostler audit"');
  if (outcome.state !== "committed") throw new HostlerError("internal_error", summaryOf(outcome));
  print(summaryOf(outcome));
}

async function showStatus({ hostler, signal }: Context, { json }: { json?: boolean }): Promise<void> {
  const { version, slot, underWay, last, rolledBack } = await hostler.rpc.updates.getUpdateStatus({}, { signal });
  const plain = ({ $typeName, $unknown, endedAtMs, ...rest }: AgentUpdate): object => ({
    ...rest,
    endedAt: endedAtMs ? dateOf(endedAtMs) : undefined,
  });
  const facts = { version, slot, underWay: underWay && plain(underWay), last: last && plain(last), rolledBack };
  const lines = [
    `running ${version}, from ${slot ? `the slot ${slot}` : "the installed package"}`,
    underWay && `${underWay.version} is on trial, in place of ${underWay.from}`,
    last && `${age(dateOf(last.endedAtMs))}: ${summaryOf(last)}`,
  ];
  print(json ? JSON.stringify(facts, null, 2) : printable(lines.filter(Boolean).join("\n")));
}

function summaryOf({ version, from, state, detail }: AgentUpdate): string {
  return state === "committed"
    ? `committed ${version}, in place of ${from}`
    : `${version} was rolled back to ${from}: ${detail}`;
}
