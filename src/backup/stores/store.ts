// A repository's own files, for the little that restic has no command for.
import { HostlerError } from "../../wire/errors.js";
import { MiB } from "../../wire/limits.js";

/** The repository's name beneath its target. */
export const REPOSITORY = "hostler";
export const LARGEST_FILE_BYTES = 1 * MiB;

/** How one run of restic gets to the repository. */
export interface Access {
  location: string;
  options?: string[];
  env?: Record<string, string>;
  /** Becomes restic's descriptor 3. */
  descriptor?: number;
  close?(): Promise<void>;
}

/** Names are relative to the repository. */
export interface Store {
  /** The repository's path or URL, for people. */
  readonly address: string;
  get(name: string, signal: AbortSignal): Promise<Buffer | undefined>;
  /** Makes the folders above it. A reader never sees half of it. */
  put(name: string, content: Buffer, signal: AbortSignal): Promise<void>;
  /** The names in a folder, or the first thousand. */
  list(folder: string, signal: AbortSignal): Promise<string[]>;
  /** It may be gone already. */
  remove(name: string, signal: AbortSignal): Promise<void>;
  /** `scratch` will be restic's working directory. */
  access(scratch: string, signal: AbortSignal): Promise<Access>;
}

/** restic names its files by their SHA-256. Anything else is a draft. */
export async function idsIn(store: Store, folder: string, signal: AbortSignal): Promise<string[]> {
  return (await store.list(folder, signal)).filter((name) => /^[0-9a-f]{64}$/.test(name));
}

export function unusable(target: string, cause: string): HostlerError {
  return new HostlerError("capacity_unavailable", `the storage "${target}" cannot be used: ${cause}`);
}

export function misdeclared(target: string, cause: string): HostlerError {
  return new HostlerError("invalid_request", `the storage "${target}" ${cause}`);
}

/** Undoes a URL's percent escapes. A percent sign that starts none stands for itself. */
export function unescaped(text: string): string {
  return text.replace(/(%[0-9a-f]{2})+/gi, (run) => Buffer.from(run.replaceAll("%", ""), "hex").toString());
}
