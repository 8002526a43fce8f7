import type { Log } from "../core/log.js";
import type { MemoryBudget } from "../wire/budget.js";
import type { Alerts } from "./alerts.js";
import type { Switchboard } from "./broker/switchboard.js";
import type { Secret } from "./identity.js";
import type { Database } from "./store/database.js";

/** What every part of the hub works with. None of it holds state that another hub process would need. */
export interface Hub {
  database: Database;
  switchboard: Switchboard;
  budget: MemoryBudget;
  alerts: Alerts;
  secret: Secret;
  log: Log;
  /** Of its own certificate. Empty with the operator's. */
  pin: string;
  /** What a joining host is told of the broker. */
  broker: { url: string; ca: string; pin: string };
  addressOf(license: string): Promise<string>;
  /** Resolves when the broker has the users as they are now, if this process is the one that tells it. */
  refreshUsers(): Promise<void>;
}
