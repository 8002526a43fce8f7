const LOG_EVERY_MS = 2000;
const REDRAW_EVERY_MS = 80;

/** Text from a sandbox or a registry must not steer the terminal. */
export function printable(text: string): string {
  return text.replace(/(?!\n)\p{Cc}/gu, "?");
}

export function print(text: string): void {
  process.stdout.write(`${text}\n`);
}

export function note(text: string): void {
  process.stderr.write(`hostler: ${printable(text)}\n`);
}

export type Columns<Row> = Record<string, (row: Row) => string>;

export function table<Row>(rows: readonly Row[], columns: Columns<Row>): string {
  const cell = (text: string): string => printable(text).replaceAll("\n", " ");
  const cells = [Object.keys(columns), ...rows.map((row) => Object.values(columns).map((column) => cell(column(row))))];
  const widths = Object.keys(columns).map((_, index) => Math.max(...cells.map((line) => line[index]?.length ?? 0)));
  return cells
    .map((line) =>
      line
        .map((text, index) => text.padEnd(widths[index] ?? 0))
        .join("   ")
        .trimEnd(),
    )
    .join("\n");
}

export function printListing<Row>(rows: readonly Row[], { json }: { json?: boolean }, columns: Columns<Row>): void {
  print(json ? JSON.stringify(rows, null, 2) : table(rows, columns));
}

export function age(since: Date | undefined): string {
  if (!since) return "";
  const seconds = Math.max(0, (Date.now() - since.getTime()) / 1000);
  const units = [
    ["d", 86_400],
    ["h", 3600],
    ["m", 60],
  ] as const;
  const [unit, length] = units.find(([, length]) => seconds >= length) ?? ["s", 1];
  return `${Math.floor(seconds / length)}${unit} ago`;
}

/** Progress on standard error: one line that is redrawn on a terminal, and a line now and then elsewhere. */
export class ProgressLine {
  #kind = "";
  #shownAt = Number.NEGATIVE_INFINITY;
  #drawn = false;

  readonly show = (text: string): void => {
    // Steps that differ only in their figures replace one another.
    const kind = text.startsWith("step ") ? text : text.replace(/[\d.]+( [KMGT]?i?B\b)?/g, "");
    const { isTTY, columns } = process.stderr;
    if (kind === this.#kind && performance.now() - this.#shownAt < (isTTY ? REDRAW_EVERY_MS : LOG_EVERY_MS)) return;
    if (kind !== this.#kind) this.end();
    [this.#kind, this.#shownAt, this.#drawn] = [kind, performance.now(), isTTY];
    const line = printable(text).replaceAll("\n", " ");
    process.stderr.write(isTTY ? `\r${line.slice(0, (columns || 80) - 1)}\x1b[K` : `${line}\n`);
  };

  /** Keeps the line and moves on. */
  end(): void {
    if (this.#drawn) process.stderr.write("\n");
    this.#drawn = false;
  }

  /** Replaces the line with a last word. */
  finish(text: string): void {
    process.stderr.write(`${this.#drawn ? "\r\x1b[K" : ""}${text}\n`);
    this.#drawn = false;
  }
}

export async function withProgress<T>(work: (line: ProgressLine) => Promise<T>): Promise<T> {
  const line = new ProgressLine();
  return work(line).finally(() => line.end());
}
