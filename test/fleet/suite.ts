import { sharedFleet } from "../support/fleet.js";
import { e2bSuite } from "./e2b.js";
import { faultSuite } from "./faults.js";
import { serviceSuite } from "./service.js";
import { trustSuite } from "./trust.js";

export function fleetSuite(options) {
  const fleet = sharedFleet(["alpha", "beta", ["gamma", { sandbox: { memory_overcommit: 0.5 } }]], options);
  serviceSuite(fleet);
  e2bSuite(fleet, { isWhole: !options?.postgres });
  faultSuite(fleet);
  trustSuite(fleet);
}
