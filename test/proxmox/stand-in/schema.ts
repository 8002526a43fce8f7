// Holds requests to Proxmox's published schema. Its licence keeps it out of this repository.
import { existsSync, readFileSync } from "node:fs";
import { isIP, isIPv4, isIPv6 } from "node:net";
import { fileURLToPath } from "node:url";
import { matchPath, type Params } from "./wire.js";

interface Rule {
  type?: string;
  optional?: number;
  requires?: string;
  enum?: string[];
  pattern?: string;
  format?: string | Rules;
  default_key?: number;
  minimum?: number | string;
  maximum?: number;
  minLength?: number;
  maxLength?: number;
}
type Rules = Record<string, Rule>;

export type Schema = { path: string; method: string; parameters: { properties?: Rules } }[];

const DNS_NAME = /^[a-z\d]([a-z\d-]*[a-z\d])?(\.[a-z\d]([a-z\d-]*[a-z\d])?)*$/i;
const cidr = (isAddress: (text: string) => boolean) => (text: string) =>
  /\/\d+$/.test(text) && isAddress(text.replace(/\/\d+$/, ""));

/** The schema only names these. */
const FORMATS: Record<string, RegExp | ((text: string) => boolean)> = {
  "pve-node": /^[a-z\d]([a-z\d-]*[a-z\d])?$/i,
  "pve-vmid": /^[1-9]\d{2,8}$/,
  "pve-configid": /^[a-z][\w-]+$/i,
  "pve-poolid": /^[\w.-]+(\/[\w.-]+){0,2}$/,
  "pve-tag": /^\w[\w+.-]*$/,
  "pve-storage-id": /^[a-z][\w.-]*[a-z\d]$/i,
  "pve-storage-content": /^(images|rootdir|vztmpl|iso|backup|snippets|import|none)$/,
  "pve-storage-path": /^\/[^;()]+$/,
  "pve-storage-server": (text) => isIP(text) > 0 || DNS_NAME.test(text),
  "pve-volume-id": /^[a-z][\w.-]*[a-z\d]:.+$/i,
  "pve-lxc-mp-string": (text) => !/(^|\/)\.\.?(\/|$)/.test(text),
  "pve-ipv4-config": (text) => /^(dhcp|manual)$/.test(text) || cidr(isIPv4)(text),
  "pve-ipv6-config": (text) => /^(auto|dhcp|manual)$/.test(text) || cidr(isIPv6)(text),
  "prune-backups": /^(keep-(all|last|hourly|daily|weekly|monthly|yearly)=\d+(,|$))+$/,
  "lxc-ip-with-ll-iface": (text) => isIP(text) > 0,
  "dns-name": DNS_NAME,
  "disk-size": /^\d+(\.\d+)?[KMGT]?$/,
  "mac-addr": /^[\da-f][02468ace](:[\da-f]{2}){5}$/i,
  ipv4: isIPv4,
  ipv6: isIPv6,
};

/** Our extract of the schema lacks this call. The rules are ours, from pve-container's source. */
const MOVE_VOLUME: Schema[number] = {
  method: "POST",
  path: "/nodes/{node}/lxc/{vmid}/move_volume",
  parameters: {
    properties: {
      ...{ node: { format: "pve-node" }, vmid: { format: "pve-vmid" }, "target-vmid": { format: "pve-vmid" } },
      ...{ volume: { pattern: "(mp|unused)\\d+" }, "target-volume": { pattern: "(mp|unused)\\d+" } },
    },
  },
};

/** A file that HOSTLER_PVE_SCHEMA names must exist. */
export function loadSchema(): Schema | undefined {
  const beside = fileURLToPath(new URL("../../../../shared/reference/pve-api-schema.json", import.meta.url));
  const file = process.env.HOSTLER_PVE_SCHEMA || (existsSync(beside) && beside);
  return file ? [...JSON.parse(readFileSync(file, "utf8")).endpoints, MOVE_VOLUME] : undefined;
}

/** What is wrong, by parameter. */
export function violationsOf(schema: Schema, method: string, path: string, params: Params): Params {
  for (const endpoint of schema) {
    const inPath = endpoint.method === method && matchPath(endpoint.path, path);
    if (inPath) return checkAll(endpoint.parameters.properties ?? {}, { ...params, ...inPath }, /^[01]$/);
  }
  return { path: "no such call in the schema" };
}

function checkAll(rules: Rules, values: Params, boolean: RegExp): Params {
  const errors: Params = {};
  for (const [key, rule] of Object.entries(rules)) {
    if (!rule.optional && !(key in values)) errors[key] = "property is missing and it is not optional";
  }
  for (const [key, value] of Object.entries(values)) {
    const rule = rules[key] ?? rules[key.replace(/\d+$/, "[n]")];
    const problem = !rule
      ? "property is not defined in schema and the schema does not allow additional properties"
      : rule.requires && !(rule.requires in values)
        ? `requires '${rule.requires}'`
        : check(rule, value, boolean);
    if (problem) errors[key] = problem;
  }
  return errors;
}

function check(rule: Rule, value: string, boolean: RegExp): string | undefined {
  const syntax = { boolean, integer: /^[-+]?\d+$/, number: /^[-+]?\d+(\.\d+)?$/ }[rule.type ?? ""];
  if (syntax && !syntax.test(value)) return `type check ('${rule.type}') failed - got '${value}'`;
  if (Number(value) < Number(rule.minimum) || Number(value) > Number(rule.maximum)) return "value is out of range";
  if (value.length < Number(rule.minLength) || value.length > Number(rule.maxLength)) return "value has a wrong length";
  if (rule.enum && !rule.enum.includes(value)) return `value '${value}' is not in the enumeration`;
  const pattern = rule.pattern && new RegExp(`^(?:${rule.pattern.replaceAll("(?^:", "(?:")})$`);
  if (pattern && !pattern.test(value)) return "value does not match the regex pattern";
  if (typeof rule.format === "string") return checkNamed(rule.format, value);
  return rule.format && checkProperties(rule.format, value);
}

function checkNamed(name: string, value: string): string | undefined {
  const format = FORMATS[name.replace(/-list$/, "")];
  if (!format) return `the stand-in does not know the format ${name}; add it`;
  const items = name.endsWith("-list") ? value.split(/[,;\s]+/).filter(Boolean) : [value];
  const isValid = items.every((item) => (format instanceof RegExp ? format.test(item) : format(item)));
  return isValid ? undefined : `invalid format - not a valid ${name}`;
}

function checkProperties(rules: Rules, text: string): string | undefined {
  const defaultKey = Object.keys(rules).find((key) => rules[key]?.default_key) ?? "(no key)";
  const pairs = text.split(",").map((part) => /^([^=]+)=(.+)$/.exec(part)?.slice(1) ?? [defaultKey, part]);
  const values = Object.fromEntries(pairs);
  if (Object.keys(values).length < pairs.length) return "invalid format - duplicate key in comma-separated list";
  const [problem] = Object.entries(checkAll(rules, values, /^(1|0|on|off|yes|no|true|false)$/i));
  return problem && `invalid format - ${problem.join(": ")}`;
}
