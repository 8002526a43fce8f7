// Puts together what watches the machine itself: the report and the tunnel.
import type { Check } from "../core/driver.js";
import type { BreakGlass } from "../host/break-glass.js";
import { Reporter } from "../host/report/reporter.js";
import { Tunnel } from "../host/tunnel.js";
import { Helper } from "../linux/helper.js";
import { runsSystemd } from "../linux/init-system.js";
import type { Config } from "./config.js";
import type { Estate } from "./data-wiring.js";
import { bundle } from "./wiring.js";

export interface HostWatch {
  reporter: Reporter;
  breakGlass: BreakGlass;
  start(): void;
  /** Takes [tunnel] from a configuration that has been read again. */
  reload(config: Config): void;
  /** Whether there is anything that needs an agent to stay. */
  isNeeded(): boolean;
  checks(): Promise<Check[]>;
  stop(): void;
}

export function wireHost(config: Config, { data, reconciler, breakGlass, hostId }: Estate): HostWatch {
  const { store, events } = data.core;
  const helper = new Helper(bundle("helper.cjs"));
  const facts = store.table<boolean>("facts");
  const installed = { get: () => facts.get("tunnel"), put: (value: boolean) => facts.put("tunnel", value) };
  const tunnel = new Tunnel({ helper, events, installed, hasSystemd: runsSystemd() }, config.tunnel);
  let rounds: NodeJS.Timeout | undefined;
  return {
    reporter: new Reporter({ hostId, data, reconciler, helper, tunnel, breakGlass }),
    breakGlass,
    start: () => {
      breakGlass.start();
      rounds = setInterval(() => void tunnel.tend(), 1000 * config.agent.reconcile_seconds);
      void tunnel.tend();
    },
    reload: (fresh) => {
      tunnel.settings = fresh.tunnel;
      void tunnel.tend();
    },
    isNeeded: () => tunnel.settings !== undefined || config.agent.metrics_listen !== undefined,
    checks: async () => [...(await tunnel.checks()), ...breakGlass.checks()],
    stop: () => {
      clearInterval(rounds);
      breakGlass.stop();
    },
  };
}
