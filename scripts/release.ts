// `npm run release -- --key FILE [--out DIR]` builds this checkout, packs it for this platform, and signs it.
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { askSecret } from "../src/cli/ask.js";
import { readTextFile } from "../src/linux/text-file.js";
import { isVersion, PLATFORM } from "../src/update/version.js";
import { messageOf } from "../src/wire/errors.js";
import { isEncrypted, openSecretKey, type SecretKey } from "../src/wire/minisign-secret.js";
import { writeRelease } from "./release-archive.js";

/** npm has moved to the package's folder, but paths in the arguments are the caller's. */
function callers(path: string): string {
  return resolve(process.env.INIT_CWD ?? ".", path);
}

async function openKey(path: string): Promise<SecretKey> {
  const text = readTextFile(path);
  const password = isEncrypted(text)
    ? process.env.HOSTLER_KEY_PASSWORD || (await askSecret(`Password for ${path}:`, new AbortController().signal))
    : undefined;
  return openSecretKey(text, password);
}

/** The packages of other platforms are in the lock file too, but not installed. */
function productionPackages(): string[] {
  const { packages } = JSON.parse(readFileSync("package-lock.json", "utf8")) as {
    packages: Record<string, { dev?: boolean; optional?: boolean; devOptional?: boolean }>;
  };
  const wanted = Object.entries(packages)
    .filter(
      ([path, { dev, optional, devOptional }]) => path && !dev && (existsSync(path) || !(optional || devOptional)),
    )
    .map(([path]) => path);
  return wanted.filter((path) => !wanted.some((outer) => path.startsWith(`${outer}/`)));
}

async function release(): Promise<string> {
  const { values } = parseArgs({ options: { key: { type: "string" }, out: { type: "string" } } });
  if (!values.key) throw new Error("usage: npm run release -- --key FILE [--out DIR]");
  const key = await openKey(callers(values.key));
  const { version } = JSON.parse(readFileSync("package.json", "utf8")) as { version: string };
  if (!isVersion(version))
    throw new Error(`package.json has the version "${version}"; write it like 1.2.3 or 1.2.3-rc.1`);
  const { HOSTLER_KEY_PASSWORD: _, ...env } = process.env;
  execFileSync("npm", ["run", "--silent", "build"], { env, stdio: ["ignore", 2, 2] });
  const folder = values.out ? callers(values.out) : resolve("releases");
  mkdirSync(folder, { recursive: true });
  const file = join(folder, `hostler-${version}-${PLATFORM}.tar.gz`);
  writeRelease(file, ".", ["package.json", "LICENSE", "dist", ...productionPackages()], key);
  return file;
}

try {
  console.log(await release());
} catch (error) {
  console.error(`release: ${messageOf(error)}`);
  process.exitCode = 1;
}
