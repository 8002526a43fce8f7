import { fleetSuite } from "./suite.js";

fleetSuite({ postgres: false });
