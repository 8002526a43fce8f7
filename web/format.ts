import { messageOf } from "../src/wire/errors.js";
import { formatBytes } from "../src/wire/limits.js";

export const NONE = "–";

export function bytes(count: number | bigint | undefined): string {
  return count === undefined ? NONE : formatBytes(Number(count));
}

export function percent(share: number | undefined): string {
  return share === undefined ? NONE : `${Number(share.toFixed(share < 10 ? 1 : 0))}%`;
}

export function plural(count: number, one: string, many = `${one}s`): string {
  return `${count.toLocaleString("en")} ${count === 1 ? one : many}`;
}

export function span(seconds: number): string {
  if (seconds < 60) return `${Math.floor(seconds)} s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min`;
  return seconds < 2 * 86_400 ? `${Math.floor(seconds / 3600)} h` : plural(Math.floor(seconds / 86_400), "day");
}

export function relative(atMs: number): string {
  const seconds = (Date.now() - atMs) / 1000;
  if (Math.abs(seconds) < 10) return "just now";
  return seconds > 0 ? `${span(seconds)} ago` : `in ${span(-seconds)}`;
}

export function sentence(text: string): string {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

export function explain(error: unknown): string {
  return sentence(messageOf(error));
}
