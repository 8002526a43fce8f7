// The C library, through koffi. Functions are bound on first use, which keeps the guest agent's start short.
import { getSystemErrorMap } from "node:util";
import koffi from "koffi";

/** A number, a string for `const char *`, a buffer for any other pointer, or a list of strings for an argv. */
export type Argument =
  number | bigint | string | Uint8Array | Int32Array | Uint32Array | BigUint64Array | (string | null)[] | null;

export interface NativeFunction {
  /** Throws a Node-style system error, with `code` set, when the call returns -1. */
  (...args: Argument[]): number;
  /** Returns the -1, for a call whose failure is routine and too frequent to pay for an exception. */
  unchecked(...args: Argument[]): number;
  /** The same on the thread pool, for calls that wait on a disk. */
  async(...args: Argument[]): Promise<number>;
}

let library: ReturnType<typeof koffi.load> | undefined;

export function systemError(errno: number, what: string): NodeJS.ErrnoException {
  const [code, meaning] = getSystemErrorMap().get(-errno) ?? [errnoName(errno), "system error"];
  return Object.assign(new Error(`${code}: ${meaning}, ${what}`), { code, errno: -errno, syscall: what });
}

function errnoName(errno: number): string {
  return Object.entries(koffi.os.errno).find(([, value]) => value === errno)?.[0] ?? `E${errno}`;
}

function bind(name: string, prototype: string, leading: Argument[]): NativeFunction {
  let bound: ReturnType<NonNullable<typeof library>["func"]> | undefined;
  const native = (): NonNullable<typeof bound> => {
    library ??= koffi.load(null);
    bound ??= library.func(prototype);
    return bound;
  };
  const call = (...args: Argument[]): number => {
    const result: number = native()(...leading, ...args);
    if (result === -1) throw systemError(koffi.errno(), name);
    return result;
  };
  call.unchecked = (...args: Argument[]): number => native()(...leading, ...args);
  call.async = (...args: Argument[]): Promise<number> =>
    new Promise((resolve, reject) => {
      native().async(...leading, ...args, (error: unknown, result: number) => {
        if (error) reject(error);
        else if (result === -1) reject(systemError(koffi.errno(), name));
        else resolve(result);
      });
    });
  return call;
}

/** Binds a function by its C prototype. */
export function libc(prototype: string): NativeFunction {
  return bind(/(\w+)\(/.exec(prototype)?.[1] ?? prototype, prototype, []);
}

/** Binds a system call that the C library lacks, or wraps in a way that we do not want. */
export function syscall(name: string, numbers: number | { x64: number; arm64: number }, types: string): NativeFunction {
  const number = typeof numbers === "number" ? numbers : numbers[process.arch === "arm64" ? "arm64" : "x64"];
  return bind(name, `long syscall(long, ${types})`, [number]);
}

export const O_CLOEXEC = 0o2000000;
export const O_PATH = 0o10000000;
export const AT_FDCWD = -100;

export const ioctl = libc("int ioctl(int, unsigned long, void *)");
export const ioctlValue = libc("int ioctl(int, unsigned long, long)");
export const prctl = libc("int prctl(int, unsigned long, unsigned long, unsigned long, unsigned long)");
