// Prometheus's text format, version 0.0.4.
export const METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8";

type Labels = Record<string, string | undefined>;
type Value = number | boolean | undefined;

function formatLabels(labels: Labels): string {
  const pairs = Object.entries(labels).flatMap(([name, value]) =>
    value ? `${name}="${value.replace(/[\\"]/g, "\\$&").replaceAll("\n", "\\n")}"` : [],
  );
  return pairs.length > 0 ? `{${pairs.join(",")}}` : "";
}

/** Takes gauges in any order, and writes those of one name together, as the format demands. */
export class Exposition {
  readonly #families = new Map<string, string[]>();

  /** Gives a way to add gauges with these labels. One without a value is left out. */
  about(labels: Labels = {}): (name: string, help: string, value: Value) => void {
    return (shortName, help, value) => {
      if (!Number.isFinite(Number(value))) return;
      const name = `hostler_${shortName}`;
      const lines = this.#families.get(name) ?? [`# HELP ${name} ${help}\n# TYPE ${name} gauge\n`];
      lines.push(`${name}${formatLabels(labels)} ${Number(value)}\n`);
      this.#families.set(name, lines);
    };
  }

  toString(): string {
    return [...this.#families.values()].flat().join("");
  }
}
