// The hub's handlers. A call is passed on to its host, whose own handlers do the work, unless the hub has a part in it.
import type { DescService } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
import { relayed } from "../../http/relay.js";
import type { Api } from "../../http/rpc.js";
import { type Classified, classify, HUB_SERVICES } from "../../wire/methods.js";
import type { Services } from "../../wire/services.js";
import type { Call } from "./call.js";
import { stateCalls } from "./desired-state.js";
import { instanceCalls, reportCalls } from "./estate.js";
import { fleetCalls } from "./fleet.js";
import { jobCalls } from "./jobs.js";
import { sandboxCalls } from "./sandboxes.js";
import { storageCalls } from "./storage.js";
import { hostCalls } from "./tokens.js";
import { wrennCalls } from "./wrenn.js";

type Route = (call: Call, target: Classified["target"], service: keyof Services) => Promise<object>;

const toWorkload: Route = async (call, target, service) => {
  const { id, on } = await call.locate(target?.reference ?? "");
  target?.readdress(id);
  return call.on(on, service);
};

const toHost: Route = async (call, target, service) => call.on(await call.ownHost(target?.reference), service);

const PLANS: Record<keyof typeof HUB_SERVICES, { own?: (call: Call) => object; route?: Route }> = {
  hostagent: { own: wrennCalls, route: toWorkload },
  sandboxes: { own: sandboxCalls, route: toWorkload },
  processes: { route: toWorkload },
  files: { route: toWorkload },
  storage: { own: storageCalls },
  instances: { own: instanceCalls, route: toHost },
  backups: { route: toHost },
  state: { own: stateCalls, route: toHost },
  report: { own: reportCalls, route: toHost },
  jobs: { own: jobCalls, route: toHost },
  updates: { route: toHost },
  host: { own: hostCalls },
  fleet: { own: fleetCalls },
};

/** A request uses one service, so each is put together only when it is asked for. */
export function hubApi(call: Call): Api<typeof HUB_SERVICES> {
  const handlersOf = (key: keyof typeof PLANS): ServiceImpl<DescService> =>
    relayed<DescService>(HUB_SERVICES[key], (request, method) => {
      const { action, role, target } = classify(method, request);
      call.require(role, action, method.name);
      const { own, route } = PLANS[key];
      const handlers = own?.(call) ?? {};
      return method.localName in handlers || !route ? handlers : route(call, target, key as keyof Services);
    });
  return new Proxy({} as Api<typeof HUB_SERVICES>, { get: (_, key) => handlersOf(key as keyof typeof PLANS) });
}
