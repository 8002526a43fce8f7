import { buildInfo } from "../wire/build-info.js";
import { messageOf } from "../wire/errors.js";
import type { Context } from "./context.js";
import { printListing } from "./output.js";

interface Row {
  name: string;
  status: string;
  detail: string;
}

export async function doctor(context: Context, flags: { json?: boolean }): Promise<void> {
  const rows = await examine(context).catch((error: unknown) => [
    { name: "agent", status: "missing", detail: messageOf(error) },
  ]);
  printListing(rows, flags, {
    CHECK: ({ name }) => name,
    STATUS: ({ status }) => status,
    DETAIL: ({ detail }) => detail,
  });
  if (rows.some(({ status }) => status === "missing")) context.exitCode ||= 1;
}

async function examine({ hostler, signal }: Context): Promise<Row[]> {
  const { checks } = await hostler.rpc.host.diagnose({}, { signal });
  return [
    compareVersions((await hostler.info({ signal })).version, buildInfo().version),
    ...checks.map(({ name, status, detail }) => ({ name, status, detail })),
  ];
}

/** An upgrade of the package leaves the old agent running, and a signed update leaves the old command. */
export function compareVersions(agent: string, command: string): Row {
  if (agent === command) return { name: "agent", status: "ok", detail: `version ${agent}` };
  const advice =
    'upgrade the package if that is the older; otherwise run "hostler shutdown", or "hostler service install" for a service';
  return { name: "agent", status: "limited", detail: `it is ${agent}, and this command is ${command}; ${advice}` };
}
