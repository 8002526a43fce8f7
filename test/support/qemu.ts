import { chmodSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { findProgram } from "../../src/linux/packages.js";
import { scratch } from "./agent.js";

const QEMU = "qemu-system-x86_64";

/** An agent with this `env` runs the real QEMU, with the further options that `install` was last given. */
export function replaceableQemu() {
  const bin = scratch();
  chmodSync(bin, 0o755);
  const install = (options) =>
    writeFileSync(join(bin, QEMU), `#!/bin/sh\nexec ${findProgram(QEMU)} "$@" ${options}\n`, { mode: 0o755 });
  install("");
  return { env: { PATH: `${bin}:${process.env.PATH}` }, install };
}
