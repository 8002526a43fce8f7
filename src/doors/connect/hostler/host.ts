import type { ServiceImpl } from "@connectrpc/connect";
import { driverNamed } from "../../../core/parts.js";
import { reporting } from "../../../http/streams.js";
import { buildInfo } from "../../../wire/build-info.js";
import type { HostService } from "../../../wire/gen/hostler/v1/host_pb.js";
import type { Door } from "../door.js";

export function hostHandlers({ core, caller, agent }: Door): ServiceImpl<typeof HostService> {
  const asOwner = <T>(what: string, work: () => T): T => {
    core.gate.requireOwner(caller, what);
    return work();
  };
  const withTokens = <T>(work: (tokens: typeof agent.tokens) => T): T =>
    asOwner("managing tokens", () => work(agent.tokens));
  const changeTokens: typeof withTokens = (work) =>
    withTokens((tokens) => {
      core.gate.admit(caller, "apply");
      return work(tokens);
    });

  return {
    getInfo: () => ({
      ...buildInfo(),
      pid: process.pid,
      drivers: core.drivers.map(({ name }) => name),
      warmSandboxes: core.pool.warm,
      listen: agent.listenAddress(),
    }),
    diagnose: async () => ({ checks: await asOwner("diagnosis", agent.diagnose) }),
    prepare: ({ driver }, { signal }) =>
      reporting(signal, async (report) => {
        const prepare = (): Promise<void> =>
          driverNamed(core, driver || core.defaultDriver).prepare((step) => void report({ step }), signal);
        await asOwner("set-up", () => core.assets.holding(prepare));
        return undefined;
      }),
    shutdown: () => {
      asOwner("stopping the agent", () => agent.stop({ destroySandboxes: false }));
      return {};
    },
    watchEvents: async function* (_request, { signal }) {
      for await (const { at, ...event } of core.events.watch(signal)) yield { ...event, atMs: BigInt(at) };
    },
    createToken: ({ label }) => changeTokens((tokens) => ({ token: tokens.create(label) })),
    listTokens: () =>
      withTokens((tokens) => ({
        tokens: tokens.list().map(({ createdAt, ...token }) => ({ ...token, createdAtMs: BigInt(createdAt) })),
      })),
    revokeToken: ({ id }) => {
      changeTokens((tokens) => tokens.revoke(id));
      return {};
    },
  };
}
