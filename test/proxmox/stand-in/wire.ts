// The stand-in's own reading of Proxmox's formats, so that it shares no mistake with the client.
export type Params = Record<string, string>;

/** What Proxmox dies with: a status for a request, and the text of a failed task. */
export class Refusal extends Error {
  constructor(
    message: string,
    readonly status = 500,
    readonly errors?: Params,
  ) {
    super(message);
  }
}

export function die(message: string, status = 500): never {
  throw new Refusal(message, status);
}

export function badParams(errors: Params): never {
  throw new Refusal("Parameter verification failed.", 400, errors);
}

/** A raw `;` separates as `&` does, and a raw `=` cuts a value. */
export function decodeForm(text: string): Params {
  const decode = (part = "") => decodeURIComponent(part.replaceAll("+", " "));
  const pairs = text
    .split(/[&;]/)
    .filter(Boolean)
    .map((pair) => pair.split("="));
  return Object.fromEntries(pairs.map(([key, value]) => [decode(key), decode(value)]));
}

/** Gives the values of the template's `{names}`. Only a volume may hold a slash. */
export function matchPath(template: string, path: string): Params | undefined {
  const pattern = template.replace(/\{(\w+)\}/g, (_, name) => `(?<${name}>${name === "volume" ? ".+" : "[^/]+"})`);
  const match = new RegExp(`^${pattern}$`).exec(path);
  return match ? { ...match.groups } : undefined;
}

export function readProperties(text: string, defaultKey = "volume"): Params {
  return Object.fromEntries(text.split(",").map((part) => /^([^=]+)=(.*)$/.exec(part)?.slice(1) ?? [defaultKey, part]));
}

export function writeProperties({ volume, ...rest }: Params): string {
  const pairs = Object.entries(rest).map(([key, value]) => `${key}=${value}`);
  return [...(volume ? [volume] : []), ...pairs.sort()].join(",");
}

const UNITS = ["", "K", "M", "G", "T"];

export function readSize(text = "0"): number {
  return Number.parseFloat(text) * 1024 ** UNITS.indexOf(/[KMGT]?$/.exec(text)?.[0] ?? "");
}

export function writeSize(bytes: number): string {
  const power = UNITS.findLastIndex((_, index) => bytes % 1024 ** index === 0);
  return `${bytes / 1024 ** power}${UNITS[power]}`;
}

export const now = () => Math.floor(Date.now() / 1000);

/** A list with a `total` beside its `data`. */
export class Page {
  readonly data: unknown[];
  readonly total: number;

  constructor(rows: unknown[], { start = "0", limit = "50" }: Params) {
    this.data = rows.slice(Number(start), Number(start) + Number(limit));
    this.total = rows.length;
  }
}
