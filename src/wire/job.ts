// A one-shot job: a JSON file whose exact bytes the operator signs.
import { excerpt, HostlerError } from "./errors.js";
import { parseJson } from "./json.js";
import { formatBytes, limits } from "./limits.js";
import { decodeText } from "./text.js";

const FORMAT = 1;
const LIFETIME_MS = 3_600_000;

/** Each operation, what its target is, and the arguments that it takes. */
export const JOB_OPERATIONS = {
  restore: { target: "instance", takes: ["from", "to"] },
  destroy: { target: "instance", takes: ["delete_folders"] },
  decommission: { target: "either", takes: ["delete_folders", "migrated_to"] },
  "force-backup": { target: "instance", takes: ["storage"] },
  "detach-storage": { target: "storage", takes: [] },
  update: { target: "host", takes: ["url", "version"] },
  "break-glass": { target: "host", takes: ["key", "duration"] },
  approve: { target: "held", takes: ["change", "summary"] },
} as const satisfies Record<string, { target: string; takes: readonly string[] }>;

export type JobOperation = keyof typeof JOB_OPERATIONS;

export interface Job {
  format: number;
  operation: JobOperation;
  host: string;
  target: string;
  incarnation: string;
  arguments: Record<string, string>;
  nonce: string;
  /** RFC 3339. */
  expires: string;
}

const SYNONYMS: Record<string, JobOperation> = { backup: "force-backup", detach: "detach-storage" };

function invalid(problem: string): HostlerError {
  return new HostlerError("invalid_request", `the job ${problem}; make one with "hostler job new"`);
}

export function operationNamed(name: string): JobOperation {
  if (Object.hasOwn(SYNONYMS, name)) return SYNONYMS[name] as JobOperation;
  if (Object.hasOwn(JOB_OPERATIONS, name)) return name as JobOperation;
  const known = Object.keys(JOB_OPERATIONS).join(", ");
  throw new HostlerError("unsupported", `there is no job ${excerpt(name)}; there are ${known}`);
}

export function formatJob(job: Omit<Job, "format">): string {
  const text = `${JSON.stringify({ format: FORMAT, ...job }, null, 2)}\n`;
  parseJob(Buffer.from(text));
  return text;
}

/** What a signer asks for, joined with what the host says that it would be done to. */
export function draftJob(
  wanted: Pick<Job, "operation" | "target" | "nonce"> & {
    given?: Job["arguments"] | undefined;
    expires?: Date | undefined;
  },
  { host, incarnation, arguments: bound }: Pick<Job, "host" | "incarnation" | "arguments">,
): string {
  const { operation, target, given, nonce, expires = new Date(Date.now() + LIFETIME_MS) } = wanted;
  // Only an approval takes arguments from the host, since one could widen a job.
  const all = { ...given, ...(operation === "approve" && bound) };
  return formatJob({ operation, host, target, incarnation, arguments: all, nonce, expires: expires.toISOString() });
}

function isTime(text: string): boolean {
  const [, day] = /^(\d{4}-\d\d-\d\d)T\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)$/.exec(text) ?? [];
  // Date takes 31 February for a day in March.
  return day !== undefined && !Number.isNaN(Date.parse(text)) && new Date(day).toISOString().startsWith(day);
}

/** What is not understood is refused: its signer may have meant it as a limit. */
export function parseJob(bytes: Uint8Array): Job {
  const value = parseJson(Buffer.from(decodeText(bytes, "the job")), "the job");
  if (typeof value !== "object" || value === null) throw invalid("is not a JSON object");
  const { format = FORMAT, arguments: given = {}, ...fields } = value as Record<string, unknown>;
  if (typeof format !== "number") throw invalid('needs "format" as a number');
  if (format !== FORMAT)
    throw new HostlerError("unsupported", "the job has a format that this agent does not know; upgrade the agent");
  const names = ["operation", "host", "target", "incarnation", "nonce", "expires"];
  const odd = Object.keys(fields).find((name) => !names.includes(name));
  if (odd !== undefined) throw invalid(`has the unknown field ${excerpt(odd)}`);
  const lacking = names.find((name) => typeof fields[name] !== "string" || !/^[\x21-\x7e]{1,128}$/.test(fields[name]));
  if (lacking) throw invalid(`needs "${lacking}", as short text`);
  const job = { format, ...fields, operation: operationNamed(fields.operation as string), arguments: given } as Job;
  if (job.nonce.length < 8) throw invalid("needs a nonce of at least 8 characters");
  if (!isTime(job.expires)) throw invalid('needs "expires" as a time with its zone, such as 2030-01-31T12:00:00Z');
  if (typeof given !== "object" || given === null || Array.isArray(given))
    throw invalid('needs "arguments" as an object');
  const takes: readonly string[] = JOB_OPERATIONS[job.operation].takes;
  for (const [name, argument] of Object.entries(given)) {
    if (!takes.includes(name))
      throw invalid(`${job.operation} takes ${takes.join(" and ") || "no arguments"}, and not ${excerpt(name)}`);
    if (typeof argument !== "string") throw invalid(`needs the argument "${name}" as text`);
    if (name === "delete_folders" && !["true", "false"].includes(argument))
      throw invalid('needs delete_folders as "true" or "false"');
  }
  return job;
}

export function requireJobSize(job: Uint8Array, signature: string): void {
  if (job.length + signature.length > limits.jobBytes)
    throw new HostlerError("limit_exceeded", `a job and its signature have at most ${formatBytes(limits.jobBytes)}`);
}
