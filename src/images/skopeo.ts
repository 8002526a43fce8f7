// skopeo speaks the registry protocol and reads image archives. It picks our architecture and checks every digest.
import {
  closeSync,
  existsSync,
  openSync,
  readdirSync,
  readFileSync,
  statSync,
  unlinkSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import * as z from "zod";
import type { ImageConfig, Progress } from "../core/image.js";
import { awaitTool, startTool, tailOf, toolFailure } from "../linux/tool.js";
import { HostlerError, unless } from "../wire/errors.js";
import { formatBytes } from "../wire/limits.js";
import { IMAGE_TIMEOUT_MS } from "./compression.js";
import { credentialsFor } from "./credentials.js";
import type { Reference } from "./reference.js";

const PROGRESS_MS = 500;
const STALL_MS = 120_000;
const COPY = "copy";

const digest = z.string().regex(/^sha256:[0-9a-f]{64}$/);
const manifestSchema = z.object({ config: z.object({ digest }), layers: z.array(z.object({ digest })) });
const words = z.array(z.string()).nullish();
const configSchema = z.object({
  architecture: z.string().nullish(),
  rootfs: z.object({ diff_ids: z.array(digest).nullish() }),
  config: z
    .object({ Env: words, Entrypoint: words, Cmd: words, User: z.string().nullish(), WorkingDir: z.string().nullish() })
    .nullish(),
});

/** An image whose layers are files on our disk, from the bottom up. */
export interface FetchedImage {
  digest: string;
  config: ImageConfig;
  layers: { path: string; diffId?: string | undefined }[];
}

export interface Fetch {
  /** An empty directory to work in. */
  scratch: string;
  progress: Progress;
  signal: AbortSignal;
}

export async function fetchFromRegistry(
  reference: Reference,
  insecure: readonly string[],
  fetch: Fetch,
): Promise<FetchedImage> {
  const { registry, full, short } = reference;
  // Like Docker, we take a registry on this machine at its word.
  const plain = /^(localhost|127(\.\d+){3}|\[::1\])(:\d+)?$/.test(registry) || insecure.includes(registry);
  const { authFile, problem } = await credentialsFor(registry, fetch.signal);
  const fds = authFile ? [openAuthFile(fetch.scratch, authFile)] : [];
  const options = [
    ...(plain ? ["--src-tls-verify=false"] : []),
    ...(authFile ? ["--src-authfile=/proc/self/fd/3"] : []),
  ];
  try {
    return await copyImage(
      `docker://${full}`,
      options,
      fetch,
      (said) => explainPull(short, registry, said, problem),
      fds,
    );
  } finally {
    for (const fd of fds) closeSync(fd);
  }
}

/** `source` is one of skopeo's local transports, with a path relative to the scratch directory. */
export function fetchFromFile(source: string, fetch: Fetch): Promise<FetchedImage> {
  return copyImage(source, [], fetch, (said) => new HostlerError("invalid_request", `cannot read the image: ${said}`));
}

/** A helper exists to keep passwords out of files. So this one has no name, and goes with its descriptor. */
function openAuthFile(scratch: string, content: object): number {
  const path = join(scratch, "auth.json");
  const fd = openSync(path, "wx+", 0o600);
  try {
    unlinkSync(path);
    writeFileSync(fd, JSON.stringify(content));
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

function explainPull(name: string, registry: string, said: string, loginProblem: string | undefined): HostlerError {
  if (/manifest unknown|name unknown|not found|no image found/i.test(said)) {
    return new HostlerError("not_found", `${registry} has no image "${name}" for this machine (${said})`);
  }
  if (/unauthorized|authentication required|denied|invalid username/i.test(said)) {
    const advice = loginProblem ?? `check the name, or run "docker login ${registry}" as the agent's user`;
    return new HostlerError("forbidden", `${registry} refused "${name}" (${said}); ${advice}`);
  }
  if (/digest/i.test(said) && /match/i.test(said)) {
    return new HostlerError("invalid_request", `"${name}" is damaged in ${registry}: ${said}`);
  }
  return new HostlerError(
    "not_found",
    `"${name}" is not on this host, and could not be pulled from ${registry}: ${said}`,
  );
}

async function copyImage(
  source: string,
  sourceOptions: string[],
  { scratch, progress, signal }: Fetch,
  explain: (said: string) => HostlerError,
  fds: number[] = [],
): Promise<FetchedImage> {
  const stalled = new AbortController();
  const options = {
    purpose: "fetch an image",
    cwd: scratch,
    timeoutMs: IMAGE_TIMEOUT_MS,
    signal: AbortSignal.any([signal, stalled.signal]),
  };
  const policy = existsSync("/etc/containers/policy.json") ? [] : ["--insecure-policy"];
  const argv = ["skopeo", ...policy, `--tmpdir=${scratch}`, "copy", "--quiet", ...sourceOptions, source, `dir:${COPY}`];
  const child = startTool(argv, ["ignore", "ignore", "pipe", ...fds], options);
  const stderr = tailOf(child.stderr);
  let [fetched, quietMs] = [0, 0];
  const watch = setInterval(() => {
    const bytes = sizeOfFiles(join(scratch, COPY));
    quietMs = bytes === fetched ? quietMs + PROGRESS_MS : 0;
    if (bytes !== fetched) progress(`fetched ${formatBytes(bytes)}`);
    if (quietMs > STALL_MS && source.startsWith("docker://")) {
      stalled.abort(new HostlerError("timeout", `the registry sent nothing for ${STALL_MS / 1000} s; try again`));
    }
    fetched = bytes;
  }, PROGRESS_MS);
  const code = await awaitTool(child, "close", options).finally(() => clearInterval(watch));
  if (code === 0) return readCopy(join(scratch, COPY));
  const failure = toolFailure(options.purpose, code, stderr());
  if (failure.code === "capacity_unavailable") throw failure;
  throw explain((/msg="(.*)"\s*$/.exec(stderr())?.[1] ?? stderr().trim()).replaceAll('\\"', '"'));
}

function sizeOfFiles(directory: string): number {
  const names = unless(["ENOENT", "EMFILE", "ENFILE"], () => readdirSync(directory)) ?? [];
  return names.reduce((sum, name) => sum + (statSync(join(directory, name), { throwIfNoEntry: false })?.size ?? 0), 0);
}

function readCopy(directory: string): FetchedImage {
  const blob = (name: string): string => join(directory, name.replace("sha256:", ""));
  const read = <T>(schema: z.ZodType<T>, name: string): T => {
    const parsed = schema.safeParse(JSON.parse(readFileSync(blob(name), "utf8")));
    if (parsed.success) return parsed.data;
    throw new HostlerError("unsupported", "this is not a container image in OCI or Docker schema 2 form");
  };
  const manifest = read(manifestSchema, "manifest.json");
  const { architecture, rootfs, config } = read(configSchema, manifest.config.digest);
  const ours = process.arch === "x64" ? "amd64" : process.arch;
  if (architecture && architecture !== ours) {
    throw new HostlerError(
      "unsupported",
      `the image is for ${architecture}, and this host is ${ours}; use one for ${ours}`,
    );
  }
  const env = (config?.Env ?? []).flatMap((line) => (/^[^=]+=/.test(line) ? [line.split(/=(.*)/s, 2)] : []));
  return {
    digest: manifest.config.digest,
    layers: manifest.layers.map((layer, index) => ({ path: blob(layer.digest), diffId: rootfs.diff_ids?.[index] })),
    config: {
      env: Object.fromEntries(env),
      user: config?.User || undefined,
      // Docker starts such an image's commands at the root, not at a home.
      workdir: config?.WorkingDir || "/",
      entrypoint: config?.Entrypoint ?? undefined,
      cmd: config?.Cmd ?? undefined,
    },
  };
}
