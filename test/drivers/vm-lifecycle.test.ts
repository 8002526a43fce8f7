import { sharedAgent } from "../support/agent.js";
import { lifecycle } from "./lifecycle.js";

lifecycle(sharedAgent(), "vm");
