import type { Check } from "../../core/driver.js";
import type { Caller } from "../../core/gate.js";
import type { Instances } from "../../core/instances/instances.js";
import type { InstanceSpec } from "../../core/instances/spec.js";
import type { Core } from "../../core/parts.js";
import type { Tokens } from "../../core/tokens.js";
import type { Preview } from "../../core/workload.js";

/** What the services need of the agent as a whole. */
export interface AgentControls {
  tokens: Tokens;
  listenAddress(): string;
  previewUrl(id: string, preview: Preview): Promise<string>;
  /** As the configuration has them now. */
  declaredInstances(): InstanceSpec[];
  diagnose(): Promise<Check[]>;
  /** Returns at once, so that the call which asked can be answered. */
  stop(options: { destroySandboxes: boolean }): void;
}

/** One listener's view of the agent. Everybody who gets through that listener is the same `caller`. */
export interface Door {
  core: Core;
  instances: Instances;
  caller: Caller;
  agent: AgentControls;
}
