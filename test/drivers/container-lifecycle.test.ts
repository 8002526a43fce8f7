import { sharedAgent } from "../support/agent.js";
import { lifecycle } from "./lifecycle.js";

lifecycle(sharedAgent({ config: "[sandbox]\npool = 1" }), "container");
