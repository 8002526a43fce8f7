// Property strings, such as `local-lvm:vm-100-disk-0,mp=/data,size=8G`. They have no quoting.
import { HostlerError } from "../../../wire/errors.js";

export type Properties = Record<string, string>;
export type PropertyValues = Record<string, string | number | boolean | undefined>;

/** A part with no `=` is the value of `defaultKey`. */
export function parseProperties(text: string, defaultKey?: string): Properties {
  const properties = new Map<string, string>();
  for (const part of text.split(",").filter((each) => each.trim())) {
    const equals = part.indexOf("=");
    const key = equals < 0 ? defaultKey : part.slice(0, equals);
    const value = part.slice(equals + 1);
    if (!key || !value || properties.has(key)) {
      throw new HostlerError("invalid_request", `${JSON.stringify(text)} is not a list of distinct KEY=VALUE`);
    }
    properties.set(key, value);
  }
  return Object.fromEntries(properties);
}

/** Refuses a value that would be read back as something else, such as a path with `,backup=0` in it. */
export function formatProperties(properties: PropertyValues, defaultKey?: string): string {
  const parts: string[] = [];
  for (const [key, given] of Object.entries(properties)) {
    if (given === undefined) continue;
    const value = String(typeof given === "boolean" ? Number(given) : given);
    if (!/^[\w-]+$/.test(key) || !/^[^,\p{Cc}]+$/u.test(value) || value !== value.trim()) {
      const rule = "a value cannot be empty, hold a comma or a control character, or begin or end with a space";
      throw new HostlerError("invalid_request", `Proxmox cannot take ${JSON.stringify(value)} as ${key}: ${rule}`);
    }
    if (key === defaultKey && !value.includes("=")) parts.unshift(value);
    else parts.push(`${key}=${value}`);
  }
  return parts.join(",");
}

export function isOn(value: string | undefined): boolean {
  return /^(1|on|yes|true)$/i.test(value ?? "");
}

/** The bytes in a size such as `8G`. */
export function parseSize(text: string): number {
  const [, number, unit = ""] = /^(\d+(?:\.\d+)?)([KMGT])?$/.exec(text) ?? [];
  if (!number) throw new HostlerError("invalid_request", `${JSON.stringify(text)} is not a size, such as 8G`);
  return Math.round(Number(number) * 1024 ** ["", "K", "M", "G", "T"].indexOf(unit));
}
