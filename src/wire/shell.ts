/** A command line for bash, or for sh in an image without it. */
export function bestShell(...args: string[]): [program: string, ...args: string[]] {
  return ["/bin/sh", "-c", 'command -v bash >/dev/null && exec bash "$@"; exec sh "$@"', "sh", ...args];
}
