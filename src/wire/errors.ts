/** Every way in which Hostler can fail, and whether the same request may succeed if sent again. */
const retryable = {
  invalid_request: false,
  unauthenticated: false,
  forbidden: false,
  not_found: false,
  sandbox_not_found: false,
  template_not_found: false,
  command_not_found: false,
  command_not_executable: false,
  conflict: false,
  sandbox_not_running: false,
  sandbox_not_paused: false,
  sandbox_unresponsive: true,
  limit_exceeded: false,
  capacity_unavailable: true,
  host_draining: true,
  agent_unreachable: true,
  missing_dependency: false,
  unsupported: false,
  timeout: true,
  cancelled: false,
  internal_error: false,
} as const satisfies Record<string, boolean>;

export type ErrorCode = keyof typeof retryable;

export function isErrorCode(text: string): text is ErrorCode {
  return Object.hasOwn(retryable, text);
}

export interface HostlerErrorOptions {
  cause?: unknown;
  /** Facts for programs, such as the tools that a `missing_dependency` lacks. */
  details?: Record<string, string>;
}

/** For an `agent_unreachable` that came after the request was sent, so that it may have been carried out. */
export const IN_DOUBT = { details: { in_doubt: "true" } };

/** For a `capacity_unavailable` that no waiting, and no removal of other workloads, would end. */
export const NEVER_FITS = { details: { never_fits: "true" } };

/** The one error that Hostler throws. Programs branch on `code`; `message` names the cause and the way out. */
export class HostlerError extends Error {
  override readonly name = "HostlerError";
  readonly code: ErrorCode;
  readonly details: Readonly<Record<string, string>>;

  constructor(code: ErrorCode, message: string, options: HostlerErrorOptions = {}) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause });
    this.code = code;
    this.details = options.details ?? {};
  }

  /** The CLI loads the agent, the hub and the MCP server as bundles that each have a copy of this class. */
  static override [Symbol.hasInstance](value: unknown): value is HostlerError {
    return value instanceof Error && value.name === "HostlerError" && "details" in value;
  }

  get retryable(): boolean {
    return retryable[this.code] && !this.details.never_fits;
  }

  /** Converts a foreign error at a boundary. A HostlerError passes unchanged. */
  static from(error: unknown): HostlerError {
    if (error instanceof HostlerError) return error;
    const message = messageOf(error);
    const name = error instanceof Error ? error.name : "";
    if (name === "AbortError") return new HostlerError("cancelled", message, { cause: error });
    if (name === "TimeoutError") return new HostlerError("timeout", message, { cause: error });
    if (errnoOf(error) === "ENOSPC" || errnoOf(error) === "SQLITE_FULL") {
      return new HostlerError("capacity_unavailable", `the host's disk is full (${message}); free some space`, {
        cause: error,
      });
    }
    return new HostlerError("internal_error", message, { cause: error });
  }
}

export function invalid(message: string): HostlerError {
  return new HostlerError("invalid_request", message);
}

/** A caller's text, fit for a message: it could be of any length, and hold any character. */
export function excerpt(text: string): string {
  return JSON.stringify(text.slice(0, 80));
}

export function hasCode(error: unknown, ...codes: ErrorCode[]): error is HostlerError {
  return error instanceof HostlerError && codes.includes(error.code);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `ENOENT`-style name on an error from Node or from a system call. */
export function errnoOf(error: unknown): string | undefined {
  if (error instanceof HostlerError || !(error instanceof Error) || !("code" in error)) return undefined;
  return typeof error.code === "string" ? error.code : undefined;
}

/** Runs `work` and turns the listed system errors, which the caller expects, into `undefined`. */
export function unless<T>(expected: readonly string[], work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    return ignoring(...expected)(error);
  }
}

/** The same for a promise: `await readFile(path).catch(ignoring("ENOENT"))`. */
export function ignoring(...expected: string[]): (error: unknown) => undefined {
  return (error) => {
    if (!expected.includes(errnoOf(error) ?? "")) throw error;
    return undefined;
  };
}
