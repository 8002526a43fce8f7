const MOST_WARNINGS = 100;
const given = new Set<string>();

/** On standard error, as a process warning. `node --disable-warning=HostlerWarning` silences these. */
export function warnOnce(message: string): void {
  if (given.has(message) || given.size >= MOST_WARNINGS) return;
  given.add(message);
  process.emitWarning(message, "HostlerWarning");
}
