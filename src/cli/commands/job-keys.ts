// The operator's key. These commands are meant for the operator's own machine, and use no agent.
import { lstatSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { basename, dirname, isAbsolute, join, resolve } from "node:path";
import { type Command, Option } from "commander";
import { makeFoldersSync } from "../../linux/folders.js";
import { readTextFile } from "../../linux/text-file.js";
import { HostlerError, messageOf, unless } from "../../wire/errors.js";
import { formatBytes, limits } from "../../wire/limits.js";
import { askSecret } from "../ask.js";
import type { Context } from "../context.js";
import { note, print, printable } from "../output.js";

interface KeyFlags {
  secretKey?: string;
  key?: string;
}

type KeygenFlags = KeyFlags & { publicKey?: string; password: boolean; force?: boolean };
type SignFlags = KeyFlags & { trustedComment?: string };

export function addJobKeyCommands(job: Command, context: Context): void {
  withKeyFlag(job.command("keygen"))
    .description("make the operator's key pair, in minisign's format, and print the public key")
    .option("-p, --public-key <FILE>", "the public key's file (default: beside the secret key, ending in .pub)")
    .option("-W, --no-password", "do not encrypt the secret key")
    .option("-f, --force", "overwrite an existing key pair")
    .action((flags: KeygenFlags) => keygen(flags, context.signal));

  withKeyFlag(job.command("sign"))
    .description("sign a job with the operator's key, writing FILE.minisig")
    .argument("<FILE>")
    .option("-t, --trusted-comment <TEXT>", "a line that the signature covers too")
    .action((file: string, flags: SignFlags) => signFile(file, flags, context.signal));
}

function withKeyFlag(command: Command): Command {
  return command
    .option("-s, --secret-key <FILE>", "the secret key's file (default: ~/.config/hostler/operator.key)")
    .addOption(new Option("--key <FILE>", "the same as --secret-key").conflicts("secretKey"));
}

function secretKeyPath({ secretKey, key }: KeyFlags): string {
  const { XDG_CONFIG_HOME: configured = "" } = process.env;
  const folder = isAbsolute(configured) ? configured : join(homedir(), ".config");
  return resolve(secretKey ?? key ?? join(folder, "hostler/operator.key"));
}

async function keygen(flags: KeygenFlags, signal: AbortSignal): Promise<void> {
  const secretPath = secretKeyPath(flags);
  const publicPath = resolve(flags.publicKey ?? `${secretPath.replace(/\.key$/, "")}.pub`);
  if (secretPath === publicPath) throw new HostlerError("invalid_request", "give each of the two keys its own file");
  for (const path of [secretPath, publicPath]) {
    const existing = unless(["ENOENT", "ENOTDIR"], () => lstatSync(path));
    if (existing && !existing.isFile() && !existing.isSymbolicLink())
      throw new HostlerError("invalid_request", `${path} is not a file; name a file for the key`);
    if (existing && !flags.force)
      throw new HostlerError("conflict", `${path} exists; name another file, or give --force to lose the old key`);
  }

  const password = flags.password ? await newPassword(signal) : undefined;
  const { generateKeyPair } = await import("../../wire/minisign-secret.js");
  const { secretKey, publicKey } = generateKeyPair(password);
  const files = [
    { path: publicPath, text: publicKey, mode: 0o644 },
    { path: secretPath, text: secretKey, mode: 0o600 },
  ];
  writeKeys(files, flags.force ?? false);

  const bare = publicKey.trimEnd().split("\n").at(-1) ?? "";
  if (flags.password && password === undefined) note("no password was given, so the secret key is not encrypted");
  note(`wrote ${secretPath} and ${publicPath}; keep the first off the hub and the hosts`);
  note(
    `for jobs, add this under [agent] in hostler.toml on each host, and restart the agent: operator_key = "${bare}"`,
  );
  note("for releases, it is the value of [update] key instead");
  print(bare);
}

async function newPassword(signal: AbortSignal): Promise<string | undefined> {
  if (process.env.HOSTLER_KEY_PASSWORD) return process.env.HOSTLER_KEY_PASSWORD;
  const password = await askSecret("Password for the new key (empty for none):", signal);
  if (password && process.stdin.isTTY && password !== (await askSecret("The same again:", signal)))
    throw new HostlerError("invalid_request", "the two passwords differ; no key was made");
  return password || undefined;
}

/** An old pair stays until both new files are on the disk. */
function writeKeys(files: { path: string; text: string; mode: number }[], replace: boolean): void {
  const draftOf = (path: string): string => (replace ? `${path}.${process.pid}.new` : path);
  const written: string[] = [];
  try {
    for (const { path, text, mode } of files) {
      makeFoldersSync(dirname(path), 0o700);
      // Made empty first, so that one which a full disk cuts short is removed too.
      writeFileSync(draftOf(path), "", { flag: "wx", mode });
      written.push(draftOf(path));
      writeFileSync(draftOf(path), text, { flag: "r+", flush: true });
    }
    for (const { path } of files) renameSync(draftOf(path), path);
  } catch (cause) {
    for (const path of written) rmSync(path, { force: true });
    throw new HostlerError("invalid_request", `cannot write the key pair: ${messageOf(cause)}`, { cause });
  }
}

async function signFile(file: string, flags: SignFlags, signal: AbortSignal): Promise<void> {
  const message = readMessage(file);
  const keyPath = secretKeyPath(flags);
  if (!unless(["ENOENT", "ENOTDIR"], () => statSync(keyPath)))
    throw new HostlerError("not_found", `no key at ${keyPath}; name yours with -s, or run "hostler job keygen"`);
  const keyText = readTextFile(keyPath);
  const { isEncrypted, openSecretKey, sign } = await import("../../wire/minisign-secret.js");
  const password = isEncrypted(keyText)
    ? process.env.HOSTLER_KEY_PASSWORD || (await askSecret(`Password for ${keyPath}:`, signal))
    : undefined;
  const name = printable(basename(file)).replaceAll("\n", "?");
  const comment = flags.trustedComment ?? `timestamp:${Math.floor(Date.now() / 1000)}\tfile:${name}\thashed`;
  const { replaceFileSync } = await import("../../linux/replace-file.js");
  replaceFileSync(`${file}.minisig`, sign(openSecretKey(keyText, password), message, comment));
  note(`wrote ${file}.minisig`);
}

function readMessage(file: string): Buffer {
  const found = unless(["ENOENT", "ENOTDIR"], () => statSync(file));
  if (!found?.isFile()) throw new HostlerError("not_found", `there is no file at ${file} to sign`);
  if (found.size <= limits.unaryBytes) return readFileSync(file);
  throw new HostlerError("limit_exceeded", `${file} is over ${formatBytes(limits.unaryBytes)}; sign it with minisign`);
}
