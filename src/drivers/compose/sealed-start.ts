// Starts a restore test: writes the sealed project, brings it up, and waits until it is healthy.
import { chmodSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Sealed } from "../../core/instances/spec.js";
import { makeFoldersSync } from "../../linux/folders.js";
import { bootId } from "../../linux/processes.js";
import { abortingAt } from "../../wire/deadline.js";
import { HostlerError } from "../../wire/errors.js";
import { EngineClient, labelOf, PROJECT_LABEL } from "./engine.js";
import { parseJson } from "./listing.js";
import { formatFile, listOf, type Table, tableOf, textOf } from "./model.js";
import { follow, survey, underEveryName } from "./paths.js";
import { demand, findCompose, UP_MS } from "./programs.js";
import { type Project, projectName, readProject } from "./project.js";
import { enrol } from "./record.js";
import type { RunParts } from "./run.js";
import { seal } from "./seal.js";
import { type SealedRecord, SealedRun } from "./sealed-run.js";
import { Stack } from "./stack.js";

/** `parts.stack` is the live one, which is only read about. */
export async function startSealed(parts: RunParts, sealed: Sealed, signal: AbortSignal): Promise<SealedRun> {
  const { id, stack: live, file } = parts;
  const { record, secrets } = await prepare(id, live, sealed, signal);
  const stack = new Stack(record.target, live.env);
  makeFoldersSync(dirname(file.path), 0o700);
  file.write(record, true);
  try {
    const up = stack.compose(`start ${id}`, ["up", "-d"]);
    await demand({ ...up, env: { ...secrets, ...up.env } }, signal, UP_MS);
    const inspected = await abortingAt({ ms: UP_MS, waitingFor: "the stack to be healthy", signal }, (limited) =>
      awaitHealth(new EngineClient(stack, record.source), record.target.project, limited),
    );
    const containers = parseJson(JSON.stringify(inspected)) ?? [];
    const started = { ...record, ...enrol(containers, record.startedAt) };
    file.write(started);
    const run = new SealedRun({ ...parts, stack }, started);
    run.judge(containers);
    return run;
  } catch (error) {
    // If this fails too, the record stays for `adopt`.
    if (!signal.aborted) await new SealedRun({ ...parts, stack }, record).finish().catch(() => {});
    throw HostlerError.from(error);
  }
}

/** Touches nothing but the scratch folder and the copies. */
async function prepare(
  id: string,
  live: Stack,
  sealed: Sealed,
  signal: AbortSignal,
): Promise<{ record: SealedRecord; secrets: Record<string, string> }> {
  const [copies, scratch] = [underEveryName(sealed.copies), follow(sealed.scratch)];
  const own = Object.fromEntries(Object.entries(sealed.own).map(([key, folder]) => [key, follow(folder)]));
  const project = await readProject(live, copies, signal);
  const engine = new EngineClient(live);
  const socket = await engine.localSocket(project.variables, signal);
  const built = await builtImages(project, engine, signal);
  const host = { engine: engine.name, built, survey: (path: string) => survey(path, socket) };
  const { file, folders } = seal({ ...project, ...host, copies, own, scratch });

  for (const folder of folders) {
    makeFoldersSync(folder);
    // The image's user is not known, and a bind mount does not take on the owner that a volume would.
    chmodSync(folder, 0o777);
  }
  const path = join(scratch, "compose.json");
  writeFileSync(path, formatFile(file), { mode: 0o600 });

  const command = bareCommand(live.target.command) ?? (await findCompose(live.env, signal));
  const name = `hostler-${projectName(id.replaceAll(".", "-"))}`;
  const rank = ({ name, published }: SealedRecord["services"][number]): number =>
    name === live.target.service ? 0 : published.length > 0 ? 1 : 2;
  const services = project.model.services.map(({ name, published }) => ({ name, published }));
  const record = {
    target: { command, workdir: scratch, file: path, project: name, service: "" },
    ...{ source: engine.name, members: [], startedAt: Date.now(), boot: bootId() },
    copy: project.reader.target.workdir,
    services: services.sort((a, b) => rank(a) - rank(b)),
  };
  // Compose 2 takes these from variables as it starts a container, and .env is not beside the new file.
  const sources = [file.secrets, file.configs].flatMap((section) => Object.values(tableOf(section)));
  const variables = sources.map((source) => textOf(tableOf(source).environment)).filter(Boolean);
  return { record, secrets: Object.fromEntries(variables.map((key) => [key, project.variables[key] ?? ""])) };
}

/** Without its arguments. They, or a wrapper, could bring the live project's file or name back in. */
function bareCommand([program = "", verb]: string[]): string[] | undefined {
  if (/^(docker|podman)-compose$/.test(basename(program))) return [program];
  return /^(docker|podman)$/.test(basename(program)) && verb === "compose" ? [program, verb] : undefined;
}

/** A missing one must fail here, or compose would pull a stranger's image of that name. */
async function builtImages(
  project: Project,
  engine: EngineClient,
  signal: AbortSignal,
): Promise<Record<string, string>> {
  const images: Record<string, string> = {};
  for (const { name, written } of project.started.filter((service) => service.written.build)) {
    const usual = (project.model.name ? ["-", "_"] : ["_"]).map((separator) => project.name + separator + name);
    for (const image of written.image ? [textOf(written.image)] : usual) {
      if (await engine.succeeds("look for an image", ["image", "inspect", "--", image], signal)) images[name] ??= image;
    }
    if (images[name]) continue;
    const message = `the engine has no image for service ${name}, and a restore test builds none; start the instance once, or run "compose build"`;
    throw new HostlerError("not_found", message);
  }
  return images;
}

async function awaitHealth(engine: EngineClient, project: string, signal: AbortSignal): Promise<Table[]> {
  const ids = await engine.list("container", `label=${PROJECT_LABEL}=${project}`, signal);
  if (ids.length === 0) {
    throw new HostlerError("invalid_request", "compose started no container; check the services' profiles and scale");
  }
  for (let pause = 100; ; pause = Math.min(pause * 1.5, 2000)) {
    const containers = await engine.inspect("container", ids, signal);
    if (containers.filter(isPending).length === 0) return containers;
    await sleep(pause, undefined, { signal });
  }
}

/** Throws if it has failed its health check, or has crashed and so will never pass it. */
function isPending(container: Table): boolean {
  const { Running, ExitCode, Health } = tableOf(container.State);
  const { Status, Log } = tableOf(Health);
  if (!Status || (Running ? Status === "healthy" : ExitCode === 0)) return false;
  if (Running && Status === "starting") return true;
  const service = labelOf(container, "com.docker.compose.service");
  const said = textOf(tableOf(listOf(Log).at(-1)).Output).trim();
  const how = Running ? `is unhealthy: ${said.slice(-500) || "its check failed"}` : `exited with code ${ExitCode}`;
  throw new HostlerError("sandbox_not_running", `service ${service} ${how}`);
}
