// Times and sizes as people write them, on a command line or in a file.
import { MiB } from "./limits.js";

/** `512m`, `2g` or a number of bytes, as whole megabytes. */
export function parseMegabytes(text: string): number | undefined {
  const [, number, unit = ""] = /^(\d+(?:\.\d+)?) ?([kmgt]?)i?b?$/i.exec(text) ?? [];
  const size = Number(number) * 1024 ** ["", "k", "m", "g", "t"].indexOf(unit.toLowerCase());
  return size >= MiB && size < 2 ** 32 * MiB ? Math.ceil(size / MiB) : undefined;
}

/** `500ms`, `30s`, `15m`, `1h30m` or a number of seconds, as milliseconds. */
export function parseDuration(text: string): number | undefined {
  const units: Record<string, number> = { ms: 1, "": 1000, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
  if (!/^(\d+(\.\d+)?(ms|[smhd]))+$|^\d+(\.\d+)?$/.test(text)) return undefined;
  const parts = [...text.matchAll(/([\d.]+)([a-z]*)/g)];
  return Math.ceil(parts.reduce((sum, [, number, unit = ""]) => sum + Number(number) * (units[unit] ?? 0), 0));
}

/** Now, in UTC, to the second. */
export function timestamp(): string {
  return new Date().toISOString().replace(/\.\d+/, "");
}
