import type { TargetSpec } from "../../storage/targets/target.js";
import type { InstanceSpec } from "../instances/spec.js";

/** What one source wants of this host. */
export interface Desired {
  /** State with a lower number than the last is ignored. */
  generation: number | undefined;
  instances: InstanceSpec[];
  storage: TargetSpec[];
}

/** A reason why the hub may not do something without the operator's signature. */
export interface Concern {
  reason: string;
  /** The owner must confirm it too. */
  losesData: boolean;
}

export type Action = "create" | "update" | "remove" | "start" | "stop";

/** One difference between what is and what is wanted. */
export type Step = ({ kind: "instance"; spec?: InstanceSpec } | { kind: "storage"; spec?: TargetSpec }) & {
  id: string;
  action: Action;
  /** Each setting that differs, with its new value unless that may be a secret. */
  changes: string[];
  concerns: Concern[];
};

export function keyOf({ kind, id }: Pick<Step, "kind" | "id">): string {
  return `${kind}:${id}`;
}

const SECRET = /^(launch\.env|rcon|steam|credentials|bootstrap)\b/;

export function differences(before: object | undefined, after: object | undefined, prefix = ""): string[] {
  const [old, now] = [before ?? {}, after ?? {}] as [Record<string, unknown>, Record<string, unknown>];
  return [...new Set([...Object.keys(now), ...Object.keys(old)])].flatMap((name) => {
    const [key, value] = [prefix + name, JSON.stringify(now[name])];
    if (value === JSON.stringify(old[name])) return [];
    if (key === "launch" && now[name]) return differences(old[name] as object, now[name] as object, "launch.");
    const label = key.replace("launch.", "");
    if (SECRET.test(key)) return label;
    // Whole, or a hub could hide the harm behind padding.
    return `${label} = ${value ?? "nothing"}`;
  });
}
