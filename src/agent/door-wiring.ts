// Puts together the ways in: the agent's socket, TCP, previews, metrics and the fleet's broker.
import { join } from "node:path";
import { Tokens } from "../core/tokens.js";
import type { AgentControls, Door, Listener } from "../doors/connect/door.js";
import { listenLocally, listenOnTcp } from "../doors/connect/listeners.js";
import { listenForScrapers } from "../doors/connect/monitoring.js";
import { Previews } from "../doors/connect/proxy/previews.js";
import { agentSocket } from "../linux/home.js";
import type { Config } from "./config.js";

import { wireE2b } from "./e2b-wiring.js";

import { Fleet } from "./fleet-wiring.js";

type Services = Omit<Door, "caller" | "agent">;

export interface Doors {
  /** Gives the addresses. The agent's socket comes last, since whoever finds that takes the agent for ready. */
  open(): Promise<string[]>;
  /** Whether callers may come who could not start an agent. */
  isNeeded(): boolean;
  /** Takes no new callers. Those that are connected are served until `close`. */
  refuse(): Promise<void>;
  close(): Promise<void>;
}

export function wireDoors(
  home: string,
  config: Config,
  services: Services,
  controls: Omit<AgentControls, "tokens" | "fleet" | "listenAddress" | "previewUrl">,
): Doors {
  const { core } = services;
  const { preview_listen, preview_url } = config.network;
  const previews = new Previews(core, {
    listen: preview_listen,
    origin: preview_url,
    memoPath: join(home, "previews.json"),
  });
  const listeners: Listener[] = [];
  let tcp: Listener | undefined;
  const fleet: Fleet = new Fleet(config, () => parts);
  const agent: AgentControls = {
    ...controls,
    diagnose: async () => [...(await controls.diagnose()), ...fleet.checks()],
    fleet,
    tokens: new Tokens(core.store),
    listenAddress: () => tcp?.address ?? "",
    previewUrl: (id, preview) => previews.urlOf(id, preview),
  };
  const parts = { ...services, agent };
  return {
    open: async () => {
      fleet.open();
      if (preview_listen || core.registry.all().some(({ record }) => record.previews.length > 0)) await previews.open();
      const { listen, metrics_listen, tls_cert: cert, tls_key: key, tls_client_ca: clientCa } = config.agent;
      tcp =
        listen &&
        (await listenOnTcp(
          parts,
          { ...listen, tls: cert && key ? { cert, key, clientCa } : undefined },
          wireE2b(parts, config),
        ));
      if (tcp) listeners.push(tcp);
      if (metrics_listen) listeners.push(await listenForScrapers(parts, metrics_listen));
      listeners.push(await listenLocally(parts, agentSocket(home)));
      return listeners.map(({ address }) => address);
    },
    isNeeded: () => Boolean(tcp || fleet.license || config.agent.metrics_listen),
    refuse: async () => {
      for (const listener of listeners) listener.refuse();
      previews.close();
      await fleet.close();
    },
    close: async () => void (await Promise.all(listeners.map((listener) => listener.close()))),
  };
}
