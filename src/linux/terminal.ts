import { closeSync, constants, openSync } from "node:fs";
import { ioctl } from "./libc.js";

const TIOCSPTLCK = 0x40045431;
const TIOCGPTN = 0x80045430;
const TIOCSWINSZ = 0x5414;

export interface TerminalSize {
  rows: number;
  cols: number;
}

export function openTerminal(size: TerminalSize): { master: number; slavePath: string } {
  const master = openSync("/dev/ptmx", constants.O_RDWR | constants.O_NOCTTY | constants.O_NONBLOCK);
  try {
    const number = new Int32Array(1);
    ioctl(master, TIOCSPTLCK, number);
    ioctl(master, TIOCGPTN, number);
    resizeTerminal(master, size);
    return { master, slavePath: `/dev/pts/${number[0]}` };
  } catch (error) {
    closeSync(master);
    throw error;
  }
}

export function resizeTerminal(master: number, { rows, cols }: TerminalSize): void {
  ioctl(master, TIOCSWINSZ, new Uint8Array(Uint16Array.of(rows, cols, 0, 0).buffer));
}
