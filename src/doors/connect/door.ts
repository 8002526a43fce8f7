import type { DescService } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
import type { Grant } from "../../core/authority/authority.js";
import type { Access } from "../../core/authority/policy.js";
import type { Principal } from "../../core/authority/principal.js";
import { sees } from "../../core/authority/scope.js";
import type { Data } from "../../core/data/data.js";
import type { Reconciler } from "../../core/desired/reconciler.js";
import type { Desired } from "../../core/desired/step.js";
import type { Check } from "../../core/driver.js";
import type { Progress } from "../../core/image.js";
import type { Instances } from "../../core/instances/instances.js";
import type { Jobs } from "../../core/jobs/jobs.js";
import type { KeptThing } from "../../core/kept.js";
import type { Core } from "../../core/parts.js";
import type { Tokens } from "../../core/tokens.js";
import type { Preview } from "../../core/workload.js";
import type { BreakGlass } from "../../host/break-glass.js";
import type { Reporter } from "../../host/report/reporter.js";
import type { Updater } from "../../update/updater.js";

/** How a host reaches its fleet's broker. */
export interface Membership {
  url: string;
  license: string;
  password: string | undefined;
  ca?: string;
  pin?: string;
}

/** What the services need of the agent as a whole. */
export interface AgentControls {
  tokens: Tokens;
  fleet: {
    readonly license: string;
    readonly isPolled: boolean;
    /** Throws if the configuration names a fleet. */
    requireFree(): void;
    /** From the lost host whose place this one takes. `configuration` is its hostler.toml, in base64. */
    inherit(configuration: string, access: Access, progress: Progress): void;
    join(membership: Membership | undefined): Promise<void>;
  };
  listenAddress(): string;
  previewUrl(id: string, preview: Preview): Promise<string>;
  /** As the configuration has it now. */
  configured(): Desired;
  /** Takes [tunnel] from the configuration again. Gives the keys of [agent] that have changed in vain. */
  reloadHost(): string[];
  readonly configFile: string;
  /** `file` is where the text is from, if that is on this host. */
  parseDesired(text: string, file: string | undefined): Desired;
  diagnose(): Promise<Check[]>;
  /** What the owner should know of the home. */
  notices(): string[];
  kept: { list(): KeptThing[]; discard(caller: Principal, name: string): Promise<void> };
  /** Returns at once, so that the call which asked can be answered. */
  stop(options: { destroySandboxes: boolean }): void;
}

/** One listener's view of the agent. Everybody who gets through that listener is the same `caller`. */
export interface Door {
  core: Core;
  instances: Instances;
  data: Data;
  reconciler: Reconciler;
  jobs: Jobs;
  updater: Updater;
  reporter: Reporter;
  breakGlass: BreakGlass;
  caller: Principal;
  agent: AgentControls;
}

/** The id behind an id or a name. One that the caller does not see stays as it is, so that no refusal tells its id. */
export function idFor({ core, caller }: Door, reference: string): string {
  const id = core.authority.hasInstance(reference) ? reference : core.registry.idOf(reference);
  return sees(caller, id) ? id : reference;
}

/** A call's context, once its method's row has been authorised. */
export interface Granted {
  grant: Grant;
  signal: AbortSignal;
}

export type Handlers<S extends DescService> = {
  [Name in keyof ServiceImpl<S>]: ServiceImpl<S>[Name] extends (input: infer In, context: never) => infer Out
    ? (input: In, context: Granted) => Out
    : never;
};

export interface Listener {
  address: string;
  /** Takes no new connections. Those that are open are served until `close`. */
  refuse(): void;
  close(): Promise<void>;
}
