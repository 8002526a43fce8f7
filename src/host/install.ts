import { spawnSync } from "node:child_process";
import { createInterface } from "node:readline/promises";
import { findProgram, installCommand, localPackageManager, type PackageManager } from "../linux/packages.js";
import { HostlerError } from "../wire/errors.js";

const INSTALL_TIMEOUT_MS = 30 * 60_000;
const STDERR = 2;

export interface InstallRequest {
  /** The packages' names, for this machine's package manager. */
  packages(manager: PackageManager): string[];
  /** Whether to go ahead without a terminal to ask on, or even with one. */
  consent: "ask" | "unless-terminal" | "given";
  /** Thrown if we may not or cannot install. It names the command to type. */
  otherwise: HostlerError;
}

/** Installs system packages, having said which and, on a terminal, asked. Standard input and output stay untouched. */
export async function installPackages({ packages, consent, otherwise }: InstallRequest): Promise<void> {
  const manager = localPackageManager();
  const interactive = isInteractive();
  const sudo = asRoot();
  if (!manager || (sudo.length > 0 && !findProgram("sudo")) || (consent === "ask" && !interactive)) throw otherwise;

  const names = packages(manager);
  const command = installCommand(names, manager);
  process.stderr.write(`Hostler needs to install: ${names.join(", ")}\n  ${[...sudo, ...command].join(" ")}\n`);
  if (interactive && consent !== "given" && !(await confirm("Install now? [Y/n] "))) throw otherwise;

  const run = (argv: string[]): boolean => {
    const [program = "", ...args] = [...sudo, ...argv];
    const env = { ...process.env, DEBIAN_FRONTEND: "noninteractive" };
    return (
      spawnSync(program, args, { stdio: ["ignore", STDERR, STDERR], env, timeout: INSTALL_TIMEOUT_MS }).status === 0
    );
  };
  // A new machine has no package lists yet. If this fails, the install says why.
  if (manager === "apt") run(["apt-get", "update", "-qq"]);
  if (!run(manager === "apt" ? [...command, "-qq"] : command)) {
    throw new HostlerError("missing_dependency", `the install failed. ${otherwise.message}`);
  }
}

export function isInteractive(): boolean {
  return process.stdin.isTTY && process.stderr.isTTY;
}

/** What goes before a command that needs root. */
export function asRoot(): string[] {
  return process.getuid?.() === 0 ? [] : ["sudo", ...(isInteractive() ? [] : ["--non-interactive"])];
}

export async function confirm(question: string): Promise<boolean> {
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const closed = new Promise<string>((resolve) => terminal.once("close", () => resolve("no")));
  const answer = await Promise.race([terminal.question(question).catch(() => "no"), closed]).finally(() =>
    terminal.close(),
  );
  return /^(y(es)?)?$/i.test(answer.trim());
}
