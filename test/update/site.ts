import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { stringify } from "smol-toml";
import { onTestFinished } from "vitest";
import { lendPackages, ReleaseOrigin } from "../../scripts/release-fixtures.js";
import { sign } from "../../src/wire/minisign-secret.js";
import { TestAgent } from "../support/agent.js";

/** Edits of a release's agent. */
export const first = (code) => (agent) => agent.replace("\n", `\n${code}\n`);
export const migrating = (agent) =>
  agent.replace(/(var migrations = \[[\s\S]*?)\n\];/, '$1, "CREATE TABLE later (key TEXT)"];');

/** A host that takes releases from an origin of its own. One key signs both them and its jobs. */
export async function site({ agent: head = {}, env } = {}) {
  const origin = await new ReleaseOrigin().listen();
  const agent = new TestAgent({ env });
  lendPackages(agent.root);
  onTestFinished(() => agent.dispose().finally(() => origin[Symbol.dispose]()), 120_000);
  const configure = (update = {}, more = {}) =>
    agent.configure(
      stringify({
        agent: { operator_key: origin.publicKey, ...head },
        sandbox: { pool: 0 },
        update: { ...origin.settings, health_window: "1s", ...update },
        ...more,
      }),
    );
  configure();
  const slots = join(agent.home, "update/slots");
  return {
    ...{ origin, agent, configure },
    slots: () => (existsSync(slots) ? readdirSync(slots).map((name) => name.split("_")[0]) : []),
    status: () => agent.hostler.rpc.updates.getUpdateStatus({}).catch(() => ({})),
    audited: async () =>
      (await agent.hostler.jobs.audit()).entries
        .filter(({ action }) => action === "update")
        .map(({ actor, target, outcome }) => `${actor} ${target} ${outcome}`),
    job: async (args) => {
      const text = await agent.hostler.jobs.draft("update", "host", { arguments: args });
      return [text, sign(origin.secretKey, Buffer.from(text), "a job")];
    },
  };
}
