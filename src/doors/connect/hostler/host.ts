import type { ServiceImpl } from "@connectrpc/connect";
import { isScoped, scopedEvent, sees } from "../../../core/authority/scope.js";
import { driverNamed } from "../../../core/parts.js";
import { reporting } from "../../../http/streams.js";
import { buildInfo } from "../../../wire/build-info.js";
import { HostlerError } from "../../../wire/errors.js";
import type * as pb from "../../../wire/gen/hostler/v1/host_pb.js";
import { LICENSE } from "../../../wire/names.js";
import { scopeIn } from "../../../wire/rights.js";
import type { Door, Membership } from "../door.js";

export function hostHandlers({ core, caller, agent }: Door): ServiceImpl<typeof pb.HostService> {
  const idOf = (reference: string): string =>
    core.authority.hasInstance(reference) ? reference : core.registry.get(core.registry.idOf(reference)).id;
  const changeTokens = <T>(work: (tokens: typeof agent.tokens) => T): T => {
    core.authority.admit(caller, "apply");
    return work(agent.tokens);
  };

  return {
    getInfo: () => ({
      ...buildInfo(),
      pid: process.pid,
      drivers: core.drivers.map(({ name }) => name),
      warmSandboxes: core.pool.warm,
      listen: agent.listenAddress(),
      license: agent.fleet.license,
      polled: agent.fleet.isPolled,
      notices: core.authority.allows(caller, "diagnose") ? agent.notices() : [],
    }),
    listKept: () => ({ kept: agent.kept.list() }),
    discardKept: async ({ name }) => {
      await agent.kept.discard(caller, name);
      return {};
    },
    diagnose: async () => ({ checks: await agent.diagnose() }),
    prepare: ({ driver }, { signal }) =>
      reporting(signal, async (report) => {
        const prepare = (): Promise<void> =>
          driverNamed(core, driver || core.defaultDriver).prepare((step) => void report({ step }), signal);
        await core.assets.holding(prepare);
        return undefined;
      }),
    shutdown: () => {
      agent.stop({ destroySandboxes: false });
      return {};
    },
    watchEvents: async function* (_request, { signal }) {
      for await (const { at, ...event } of core.events.watch(signal)) {
        const shown = isScoped(caller) ? scopedEvent(event, sees(caller, event.subject)) : event;
        if (shown) yield { ...shown, atMs: BigInt(at) };
      }
    },
    setMembership: async ({ membership, dryRun }) => {
      core.authority.admit(caller, "apply");
      agent.fleet.requireFree();
      if (!dryRun) await agent.fleet.join(membership && membershipOf(membership));
      return { remoteAccess: core.authority.remoteAccess };
    },
    createToken: (request) =>
      changeTokens((tokens) => {
        const { label, team, role, expiresInSec, replaces } = request;
        const scope = scopeIn(request);
        if (!(team || (role && !scope) || expiresInSec || replaces))
          return { token: tokens.create(label, scope && { ...scope, only: scope.only.map(idOf) }) };
        throw new HostlerError(
          "unsupported",
          'only a hub has teams, roles and join tokens; start one with "hostler hub"',
        );
      }),
    listTokens: () => ({
      tokens: agent.tokens
        .list()
        .map(({ createdAt, scope, ...token }) => ({ ...token, ...scope, createdAtMs: BigInt(createdAt) })),
    }),
    revokeToken: ({ id }) => {
      changeTokens((tokens) => tokens.revoke(id));
      return {};
    },
  };
}

function membershipOf({ license, password, url, ca, pin }: pb.Membership): Membership {
  if (LICENSE.test(license) && url) return { license, password, url, ca, pin };
  throw new HostlerError("invalid_request", "the hub gave no usable licence and broker; check its URL");
}
