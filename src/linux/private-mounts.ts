/**
 * `argv`, wrapped to start in a mount namespace that is private all the way down. Every program that mounts or unmounts
 * for its own use must start so: under systemd mounts are shared, and what it did in a plain copy would reach the host.
 */
export function withPrivateMounts(argv: readonly string[], { asMappedRoot = false } = {}): string[] {
  return ["unshare", "--mount", "--propagation=private", ...(asMappedRoot ? ["--map-root-user"] : []), "--", ...argv];
}
