export interface BuildInfo {
  version: string;
  commit: string;
  builtAt: string;
}

/** Both are filled in by scripts/build.ts. */
declare const HOSTLER_BUILD: BuildInfo | undefined;
declare const HOSTLER_VERSION: string | undefined;

/** Apart from the rest, so that the guest bundle, which is stored by its hash, changes only when its code does. */
export const VERSION: string = typeof HOSTLER_VERSION === "undefined" ? "0.0.0" : HOSTLER_VERSION;

export function buildInfo(): BuildInfo {
  return typeof HOSTLER_BUILD === "undefined"
    ? { version: VERSION, commit: "unknown", builtAt: "unknown" }
    : HOSTLER_BUILD;
}
