import { Command, InvalidArgumentError, Option } from "commander";
import type { Driver } from "./world.js";

const DRIVERS: Driver[] = ["container", "vm", "process", "compose"];

export interface Settings {
  seed: string;
  kills: number;
  lifetimes: number;
  calm: number;
  clients: number;
  minutes: number;
  slow: number;
  patience: number;
  drivers: Driver[];
  plant?: boolean;
  /** Set within the enclosure: the run's folder, and then its cgroups. */
  enclosed?: string[];
}

function amount(text: string): number {
  if (/^\d+(\.\d+)?$/.test(text)) return Number(text);
  throw new InvalidArgumentError("Give a number of zero or more.");
}

function positive(text: string): number {
  if (amount(text) > 0) return amount(text);
  throw new InvalidArgumentError("Give a number above zero.");
}

export function readSettings(): Settings {
  return new Command("npm run soak --")
    .description("Kills the agent and its guests under load, and checks what is left against a model.")
    .option("--seed <text>", "decides every choice of the clients and the faults", "1")
    .option("--kills <count>", "how often to kill the agent", amount, 50)
    .option("--lifetimes <count>", "sandboxes to make and destroy", amount, 500)
    .option("--calm <count>", "how many of those come first, on one agent process that is weighed", amount, 100)
    .option("--clients <count>", "clients at once", positive, 4)
    .option("--minutes <count>", "begins no more lives after this long", positive, 60)
    .option("--slow <percent>", "the share of lives that are of VMs and servers", amount, 2)
    .option("--patience <seconds>", "after which a call or a workload is stuck", positive, 180)
    .addOption(new Option("--drivers <name...>", "containers are always among them").choices(DRIVERS).default(DRIVERS))
    .option("--plant", "plants a fault of each kind in place of a run, and succeeds if all are caught")
    .addOption(new Option("--enclosed <path...>").hideHelp())
    .parse()
    .opts<Settings>();
}
