type Line = (fields: object, message: string) => void;

/** Structured logging. Never pass it an environment, a command's arguments or a token. */
export interface Log {
  debug: Line;
  info: Line;
  warn: Line;
  error: Line;
}
