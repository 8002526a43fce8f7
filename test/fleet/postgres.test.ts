import { fleetSuite } from "./suite.js";

fleetSuite({ postgres: true });
