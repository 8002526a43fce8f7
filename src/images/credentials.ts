// Docker's stored logins, as an auth file for skopeo.
import { readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import * as z from "zod";
import { awaitTool, startTool, tailOf } from "../linux/tool.js";
import { HostlerError, messageOf, unless } from "../wire/errors.js";
import { KiB } from "../wire/limits.js";
import { decodeText } from "../wire/text.js";
import { DOCKER_HUB } from "./reference.js";

/** `docker login` stores Docker Hub's login under the first of these, and other tools under the rest. */
const DOCKER_HUB_KEYS = ["https://index.docker.io/v1/", DOCKER_HUB, "index.docker.io"];
/** The user name by which a helper says that its secret is an identity token. */
const TOKEN_USER = "<token>";

const helperReply = z.object({ Username: z.string(), Secret: z.string() });

interface DockerConfig {
  auths?: Record<string, { auth?: string; identitytoken?: string }>;
  credsStore?: string;
  credHelpers?: Record<string, string>;
}

export interface Credentials {
  /** Absent if Docker has stored nothing. */
  authFile?: DockerConfig;
  /** Why a helper gave no login. Public images need none, so that matters only if the registry refuses. */
  problem?: string;
}

/** skopeo knows neither the helper that stands for all registries, nor the name by which helpers know Docker Hub. */
export async function credentialsFor(registry: string, signal: AbortSignal): Promise<Credentials> {
  const { auths, credHelpers, credsStore } = readDockerConfig();
  const keys = registry === DOCKER_HUB ? DOCKER_HUB_KEYS : [registry];
  const helper = keys.map((key) => credHelpers?.[key]).find(Boolean) ?? credsStore;
  if (!helper) return Object.keys(auths ?? {}).length > 0 ? { authFile: { auths } } : {};
  if (registry !== DOCKER_HUB) return { authFile: { auths, credHelpers: { [registry]: helper } } };
  try {
    for (const key of keys) {
      const login = await askHelper(helper, key, signal);
      if (login) return { authFile: { auths: { [DOCKER_HUB]: login } } };
    }
    return { authFile: { auths } };
  } catch (error) {
    signal.throwIfAborted();
    return { authFile: { auths }, problem: messageOf(error) };
  }
}

function readDockerConfig(): DockerConfig {
  const path = join(process.env.DOCKER_CONFIG || join(homedir(), ".docker"), "config.json");
  const bytes = unless(["ENOENT", "EACCES", "ENOTDIR"], () => readFileSync(path));
  try {
    return bytes ? JSON.parse(decodeText(bytes, path)) : {};
  } catch (cause) {
    // The parser's own message would quote the file, passwords and all.
    throw new HostlerError("invalid_request", `${path} is not valid JSON; repair it, or log in again`, { cause });
  }
}

async function askHelper(
  helper: string,
  server: string,
  signal: AbortSignal,
): Promise<NonNullable<DockerConfig["auths"]>[string] | undefined> {
  const program = `docker-credential-${helper}`;
  const options = { purpose: "read Docker's login", signal };
  const child = startTool([program, "get"], ["pipe", "pipe", "ignore"], options);
  const stdout = tailOf(child.stdout, 64 * KiB);
  child.stdin?.on("error", () => {}).end(server);
  if ((await awaitTool(child, "close", options)) !== 0) {
    // Helpers print their errors on standard output.
    if (/credentials not found/i.test(stdout())) return undefined;
    throw new HostlerError("forbidden", `${program} failed: ${stdout().trim().slice(0, 200)}`);
  }
  const { Username: user, Secret: secret } = parseReply(program, stdout());
  if (!secret) return undefined;
  if (user === TOKEN_USER) return { auth: Buffer.from(`${user}:`).toString("base64"), identitytoken: secret };
  return { auth: Buffer.from(`${user}:${secret}`).toString("base64") };
}

function parseReply(program: string, text: string): z.output<typeof helperReply> {
  try {
    return helperReply.parse(JSON.parse(text));
  } catch {
    // As above, the parser would quote the secret.
    throw new HostlerError("forbidden", `${program} did not answer with a login`);
  }
}
