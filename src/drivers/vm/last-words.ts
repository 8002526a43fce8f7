const GUEST_LINES = 6;
const QEMU_LINES = 4;
const LINE_CHARACTERS = 300;
/** Stack frames, dumps of registers, and a warning that every VM without a network causes. */
const NOISE = /^\s*$|^\s+at |^(?:[A-Z][A-Z\d ]{1,3}|Code)=|hub 0 is not connected/;

/** The lines that say why a VM ended, from the ends of its console and of QEMU's standard error. */
export function lastWords(guestConsole: string, stderr: string): string {
  const guest = linesOf(guestConsole);
  // The cause comes before a panic, and only a stack trace after it.
  const panic = guest.findIndex((line) => line.includes("Kernel panic"));
  const beforeTrace = panic < 0 ? guest : guest.slice(0, panic + 1);
  return [...beforeTrace.slice(-GUEST_LINES), ...linesOf(stderr).slice(-QEMU_LINES)].join("; ");
}

/** A guest chooses what its console says, so control characters go. */
function linesOf(text: string): string[] {
  return text
    .split(/[\r\n]+/)
    .filter((line) => !NOISE.test(line))
    .map((line) => line.replace(/^(<\d>)?\[ *[\d.]+\] |\p{Cc}/gu, "").slice(0, LINE_CHARACTERS));
}
