import { readFileSync } from "node:fs";

/** The CPU that a guest sees. Its kernel and programs look once, when they start, and rely on it from then on. */
export interface Cpu {
  /** Vendor, family and model number. */
  model: string;
  features: string[];
  /** The rate of the cycle counter, by which the guest keeps time. */
  tscMhz: number;
}

/** The host measures the rate anew at each of its boots, with slightly different results. */
const RATE_STEP_MHZ = 10;
const FEATURES_NAMED = 5;

let tscKhz: number | undefined;

/** A guest counts the host's own cycles. Linux sets BogoMIPS to twice their rate in MHz. */
export function hostTscKhz(): number {
  tscKhz ??= Math.round(
    500 * Number(/^bogomips\s*: ([\d.]+)/m.exec(readFileSync("/proc/cpuinfo", "latin1"))?.[1] ?? 0),
  );
  return tscKhz;
}

/** `properties` are QEMU's for its CPU model. */
export function describeCpu(properties: Record<string, unknown>): Cpu {
  const { vendor, family, model } = properties;
  const features = Object.keys(properties).filter((name) => properties[name] === true);
  return {
    model: `${vendor} ${family}/${model}`,
    features: features.sort(),
    tscMhz: Math.round(hostTscKhz() / 1000 / RATE_STEP_MHZ) * RATE_STEP_MHZ,
  };
}

/** Why memory that was saved on one CPU cannot run on the other, if it cannot. */
export function cpuMismatch(saved: Cpu, here: Cpu): string | undefined {
  if (saved.model !== here.model) return `it was saved on another CPU (${saved.model}, and this is ${here.model})`;
  if (Math.abs(saved.tscMhz - here.tscMhz) > RATE_STEP_MHZ) {
    return `it was saved on another CPU (${saved.tscMhz} MHz, and this has ${here.tscMhz})`;
  }
  const lost = saved.features.filter((name) => !here.features.includes(name));
  if (lost.length === 0) return undefined;
  return `it was saved on a CPU with features that this one lacks (${lost.slice(0, FEATURES_NAMED).join(", ")})`;
}
