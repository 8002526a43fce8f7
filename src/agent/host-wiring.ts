// Puts together what an operator has of the machine itself: signed jobs, updates, break-glass, the tunnel and the report.

import type { Check } from "../core/driver.js";
import { factOf } from "../core/facts.js";
import { dataActions } from "../core/jobs/actions.js";
import { Jobs } from "../core/jobs/jobs.js";
import { BreakGlass } from "../host/break-glass.js";
import { Reporter } from "../host/report/reporter.js";
import { Tunnel } from "../host/tunnel.js";
import { Helper } from "../linux/helper.js";
import { runsSystemd } from "../linux/init-system.js";
import { updateAction } from "../update/job.js";
import { Updater } from "../update/updater.js";
import type { Right } from "../wire/rights.js";
import type { Config } from "./config.js";
import type { Estate } from "./data-wiring.js";
import { hostIdOf } from "./fleet-wiring.js";
import { bundle } from "./wiring.js";

export interface Host {
  services: { jobs: Jobs; updater: Updater; breakGlass: BreakGlass; reporter: Reporter };
  start(): void;
  /** Takes [tunnel] from the configuration again. Gives the keys of [agent] that have changed in vain. */
  reload(): string[];
  /** Whether there is anything that needs an agent to stay. */
  isNeeded(): boolean;
  checks(): Promise<Check[]>;
  close(): void;
}

export interface HostOptions {
  warded: boolean;
  /** As the file has it now. Throws if an agent could not start with that. */
  currentConfig(): Config;
  /** Stops this agent. */
  leave(): void;
}

const RIGHTS_THAT_RUN_CODE: readonly Right[] = ["exec", "files", "console", "game-update", "image-update"];

function rightsChecks(rights: readonly Right[]): Check[] {
  const risky = rights.filter((right) => RIGHTS_THAT_RUN_CODE.includes(right));
  const detail = `with ${risky.join(", ")}, remote callers can run code beside an instance's data with no signature; keep backups, or shorten [agent] remote_rights`;
  return risky.length > 0 ? [{ name: "remote rights", status: "limited", detail }] : [];
}

export function wireHost(home: string, config: Config, { data, reconciler }: Estate, options: HostOptions): Host {
  const { core, audit } = data;
  const { warded, currentConfig, leave } = options;
  const { operator_key: operatorKey, reconcile_seconds } = config.agent;
  const hostId = (): string => hostIdOf(config, core.store);
  const helper = new Helper(bundle("helper.cjs"));
  const updater = new Updater({
    ...{ home, core, audit, warded },
    settings: () => currentConfig().update,
    leave: () => void setImmediate(leave),
  });
  const { listen } = config.break_glass;
  const breakGlass = new BreakGlass({ home, core, audit, helper, hostId, operatorKey, listen });
  const actions = {
    ...dataActions(data, reconciler),
    update: updateAction(updater, core.authority),
    "break-glass": breakGlass.action,
  };
  const jobs = new Jobs({ core, audit, actions, hostId, operatorKey });
  const installed = factOf<boolean>(core.store, "tunnel");
  const tunnel = new Tunnel({ helper, events: core.events, installed, hasSystemd: runsSystemd() }, config.tunnel);
  const reporter = new Reporter({ hostId, data, reconciler, helper, tunnel, breakGlass });
  let rounds: NodeJS.Timeout | undefined;
  return {
    services: { jobs, updater, breakGlass, reporter },
    start: () => {
      breakGlass.start();
      rounds = setInterval(() => void tunnel.tend(), 1000 * reconcile_seconds);
      void tunnel.tend();
    },
    reload: () => {
      const fresh = currentConfig();
      tunnel.settings = fresh.tunnel;
      void tunnel.tend();
      const keys = Object.keys({ ...config.agent, ...fresh.agent }) as (keyof Config["agent"])[];
      const stale = keys.filter((key) => JSON.stringify(fresh.agent[key]) !== JSON.stringify(config.agent[key]));
      if (stale.length > 0) core.log.warn({ settings: stale }, "these take effect when the agent is restarted");
      return stale;
    },
    isNeeded: () => updater.isBusy || tunnel.settings !== undefined,
    checks: async () => [
      ...(await tunnel.checks()),
      ...breakGlass.checks(),
      ...rightsChecks(config.agent.remote_rights),
    ],
    close: () => {
      clearInterval(rounds);
      breakGlass.stop();
      updater.close();
    },
  };
}
