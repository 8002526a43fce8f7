// Reads what compose and the engines say about containers. Each parser gives undefined for text that is not its own.

export interface Member {
  /** The engine's id, or the container's name where a listing has none. */
  id: string;
  service: string;
}

export interface Container extends Member {
  /** Also while it is paused, or between two tries of its restart policy. */
  live: boolean;
  code?: number | undefined;
  outOfMemory?: boolean;
  /** Unix milliseconds, known only from `inspect`. */
  startedAt?: number | undefined;
  finishedAt?: number | undefined;
}

const LIVE = ["running", "restarting", "paused", "stopping"];

export function parseIds(text: string): string[] {
  return [...new Set(text.match(/^[0-9a-f]{12,64}$/gm))];
}

/** `inspect`, and `ps --format json` as one array or as an object on each line. */
export function parseJson(text: string): Container[] | undefined {
  if (text.trim() === "") return [];
  const lines = (): unknown[] => text.split("\n").flatMap((line) => (/^[[{]/.test(line) ? [decode(line)] : []));
  const whole = decode(text);
  const documents = whole === undefined ? lines() : [whole];
  if (documents.length === 0) return undefined;
  const containers = documents
    .flat()
    .filter((entry) => !/^true$/i.test(label(entry, "oneoff") ?? ""))
    .map(readEntry);
  // Half a listing would make the other half look removed.
  return containers.every((container) => container !== undefined) ? containers : undefined;
}

/** The table of compose 1, which names containers but not their services. */
export function parseTable(text: string): Container[] | undefined {
  const lines = text.split("\n");
  const rule = lines.findIndex((line) => /^-{4,}\s*$/.test(line));
  if (rule < 1 || !/Name\s+Command\s+State/.test(lines[rule - 1] ?? "")) return undefined;
  const containers: Container[] = [];
  // A line that starts with a space continues the cells above it.
  for (const line of lines.slice(rule + 1).filter((row) => /^\S/.test(row))) {
    const [id = "", ...cells] = line.trimEnd().split(/ {2,}/);
    const state = cells.reverse().find((cell) => /^(Up( \(.*\))?|Paused|Restarting|Exit -?\d+)$/.test(cell));
    if (!state) return undefined;
    const live = !state.startsWith("Exit");
    containers.push({ id, service: id, live, code: live ? undefined : Number(state.slice(5)) });
  }
  return containers;
}

function readEntry(entry: unknown): Container | undefined {
  const state = field(entry, "State");
  const id = text(entry, "ID") ?? text(entry, "Id");
  const status = text(entry, "State") ?? text(state, "Status");
  if (!id || !status) return undefined;
  const live = LIVE.includes(status.toLowerCase());
  const code = field(state, "ExitCode") ?? field(entry, "ExitCode");
  return {
    id,
    service: text(entry, "Service") ?? label(entry, "service") ?? text(entry, "Name") ?? id.slice(0, 12),
    live,
    code: !live && typeof code === "number" ? code : undefined,
    outOfMemory: field(state, "OOMKilled") === true,
    startedAt: time(state, "StartedAt"),
    finishedAt: time(state, "FinishedAt"),
  };
}

function label(entry: unknown, name: string): string | undefined {
  const key = `com.docker.compose.${name}`;
  const labels = field(field(entry, "Config") ?? entry, "Labels");
  if (typeof labels !== "string") return text(labels, key);
  const pair = labels.split(",").find((candidate) => candidate.startsWith(`${key}=`));
  return pair?.slice(key.length + 1);
}

function decode(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    return undefined;
  }
}

function field(value: unknown, key: string): unknown {
  return typeof value === "object" && value !== null ? (value as Record<string, unknown>)[key] : undefined;
}

function text(value: unknown, key: string): string | undefined {
  const found = field(value, key);
  return typeof found === "string" ? found : undefined;
}

/** The engines write "never" as the year 1, which becomes 0. */
function time(value: unknown, key: string): number | undefined {
  const ms = Date.parse(text(value, key) ?? "");
  return Number.isNaN(ms) ? undefined : Math.max(ms, 0);
}
