// Finds the folders of a project's named volumes for a backup, or makes them for a restore.
import { accessSync, constants } from "node:fs";
import type { OwnFolders } from "../../core/instances/runner.js";
import { errnoOf, HostlerError } from "../../wire/errors.js";
import { EngineClient, labelOf, PROJECT_LABEL } from "./engine.js";
import { parseIds } from "./listing.js";
import { boundFolder, listOf, type Model, type Table, tableOf, textOf, type Volume } from "./model.js";
import { type Copies, follow, isWithin, survey, underEveryName } from "./paths.js";
import { demand } from "./programs.js";
import { type Project, readProject } from "./project.js";
import type { Stack } from "./stack.js";

/** The driver and options are the engine's once it has the volume, whatever the file says by now. */
interface Named extends Volume {
  key: string;
  found: Table | undefined;
}

/** With `copies`, it is for a restore. */
export async function ownFolders(stack: Stack, copies: Copies | undefined, signal: AbortSignal): Promise<OwnFolders> {
  const project = await readProject(stack, underEveryName(copies ?? []), signal);
  const engine = new EngineClient(stack);
  const socket = await engine.localSocket(project.variables, signal);
  const containers = copies
    ? await engine.containers(`label=${PROJECT_LABEL}=${project.name}`, signal)
    : await engine.inspect("container", await containerIds(stack, signal), signal);
  // A wrapper may give the project a name that only its containers show.
  if (containers[0]) project.name = labelOf(containers[0], PROJECT_LABEL) || project.name;
  const volumes = await lookUp(project, engine, signal);

  const { service, workdir } = stack.target;
  const omitted = new Set<string>();
  const kept = new Set<Named>();
  const noteBind = (source: string, what: string): void => {
    const { path, is } = survey(source, socket);
    const isHeld = [workdir, project.reader.target.workdir].some((folder) => isWithin(path, follow(folder)));
    if (is !== "channel" && !isHeld) omitted.add(`${what} at ${path}`);
  };
  const mounts = (service ? project.started : project.model.services).flatMap(({ name, mounts }) =>
    mounts.map((mount) => ({ ...mount, user: name, isOurs: !service || name === service })),
  );
  for (const { type, source, target, readOnly, user } of mounts) {
    const volume = type === "volume" ? volumes.find(({ key }) => key === source) : undefined;
    if (volume && isPlain(volume)) {
      if (mounts.some((mount) => mount.isOurs && mount.source === source)) kept.add(volume);
      else omitted.add(`volume ${source} of service ${user}, which ${service} needs${at(volume.found?.Mountpoint)}`);
    } else if (readOnly || volume?.options.type === "tmpfs") continue;
    else if (volume && boundFolder(volume)) noteBind(boundFolder(volume), `bind volume ${source}`);
    else if (volume) omitted.add(`volume ${source}, of type ${textOf(volume.options.type) || volume.driver}`);
    else if (type === "bind") noteBind(source, "bind mount");
    else if (type === "volume" && containers.length === 0) omitted.add(`anonymous volume ${target} of service ${user}`);
  }
  for (const phrase of containers.flatMap((each) => anonymousVolumes(each, project.model))) omitted.add(phrase);

  if (copies) {
    refuseNamesake(project, workdir, containers);
    for (const volume of kept) await refuseForeign(volume, project.name, engine, signal);
    await create([...kept], project, engine, signal);
  }
  const folders = [...kept].flatMap(({ key, found }) => (found ? [[key, usableFolder(key, found, !!copies)]] : []));
  const absent = [...kept].filter(({ found }) => !found).map(({ key }) => key);
  return { folders: Object.fromEntries(folders), absent, omitted: [...omitted] };
}

/** Asking compose proves that it and the engine's client see the same engine: if not, the ids mean nothing there. */
async function containerIds(stack: Stack, signal: AbortSignal): Promise<string[]> {
  const plain = stack.compose("list the containers", ["ps", "-q"], "");
  return (await stack.ids(signal)) ?? parseIds(await demand(plain, signal));
}

async function lookUp({ model, name: project }: Project, engine: EngineClient, signal: AbortSignal): Promise<Named[]> {
  const existing = await engine.list("volume", "", signal);
  const volumes = [...model.volumes].map(([key, volume]) => {
    // Compose 1 prefers a volume from the days when it took the dashes out of a project's name.
    const old = existing.find((name) => name === `${project.replace(/[_-]/g, "")}_${key}`);
    const name = volume.name || (volume.external ? key : (old ?? `${project.replace(/^[_-]+/, "")}_${key}`));
    return { ...volume, key, name };
  });
  const present = volumes.map(({ name }) => name).filter((name) => existing.includes(name));
  const inspected = await engine.inspect("volume", present, signal);
  return volumes.map((volume) => {
    const found = inspected.find(({ Name }) => Name === volume.name);
    return { ...volume, found, ...(found && { driver: textOf(found.Driver), options: tableOf(found.Options) }) };
  });
}

/** Any other has its data in its folder only while a container uses it, if at all. */
function isPlain({ driver, options }: Volume): boolean {
  return driver === "local" && !options.device;
}

/** Only a container shows those that its image declares. */
function anonymousVolumes(container: Table, model: Model): string[] {
  const service = labelOf(container, "com.docker.compose.service");
  const mounts = model.services.find(({ name }) => name === service)?.mounts ?? [];
  return listOf(container.Mounts)
    .map(tableOf)
    .filter(({ Type, RW, Name }) => Type === "volume" && RW && /^[0-9a-f]{64}$/.test(textOf(Name)))
    .filter(({ Destination }) => !mounts.some(({ source, target }) => source && target === Destination))
    .map(({ Destination, Source }) => `anonymous volume ${Destination} of service ${service}${at(Source)}`);
}

function at(path: unknown): string {
  return path ? ` at ${path}` : "";
}

/** A copy under a new name keeps its original's project name, if the launch, the file or .env fixes that. */
function refuseNamesake({ name, directory }: Project, workdir: string, containers: Table[]): void {
  const other = containers
    .map((container) => labelOf(container, `${PROJECT_LABEL}.working_dir`))
    .find((folder) => folder && follow(folder) !== follow(directory) && !isWithin(follow(folder), follow(workdir)));
  if (!other) return;
  const message = `the compose project ${name} is that of the stack in ${other}, whose data a restore would overwrite; give this instance a project of its own`;
  throw new HostlerError("conflict", message);
}

async function refuseForeign(volume: Named, project: string, engine: EngineClient, signal: AbortSignal): Promise<void> {
  const { key, name, external, found } = volume;
  if (!found) return;
  const maker = labelOf(found, PROJECT_LABEL);
  if (maker ? maker === project : !external && name === `${project}_${key}`) return;
  // One that was made by hand is the project's if no other uses it.
  const users = maker ? [] : await engine.containers(`volume=${name}`, signal);
  const owners = maker ? [maker] : users.map((container) => labelOf(container, PROJECT_LABEL));
  if (owners.length > 0 && owners.every((owner) => owner === project)) return;
  const other = owners.find((owner) => owner && owner !== project);
  const whose = other ? `belongs to the compose project ${other}` : `is not known to belong to ${project} alone`;
  const message = `the volume ${name} ${whose}, and a restore would overwrite its data; restore to the instance that owns it, or remove the volume first`;
  throw new HostlerError("conflict", message);
}

/** An external one too: on a new machine nobody else would. */
async function create(volumes: Named[], project: Project, engine: EngineClient, signal: AbortSignal): Promise<void> {
  const missing = volumes.filter(({ found }) => !found);
  if (missing.length === 0) return;
  const version = await demand(project.reader.compose("ask compose's version", ["version", "--short"], ""), signal);
  const pairs = (flag: string, table: Table): string[] =>
    Object.entries(table).map(([key, value]) => `${flag}=${key}=${textOf(value)}`);
  for (const volume of missing) {
    const labels = {
      ...volume.labels,
      [PROJECT_LABEL]: project.name,
      "com.docker.compose.volume": volume.key,
      "com.docker.compose.version": version.trim(),
    };
    const args = [
      "volume",
      "create",
      ...pairs("--label", labels),
      ...pairs("--opt", volume.options),
      "--",
      volume.name,
    ];
    await engine.run(`create the volume ${volume.name}`, args, signal);
    [volume.found] = await engine.inspect("volume", [volume.name], signal);
  }
}

function usableFolder(key: string, found: Table, toWrite: boolean): string {
  const folder = textOf(found.Mountpoint);
  try {
    accessSync(folder, constants.R_OK | constants.X_OK | (toWrite ? constants.W_OK : 0));
    return folder;
  } catch (cause) {
    const [code, why] =
      errnoOf(cause) === "ENOENT"
        ? (["unsupported", "is not on this machine; run the agent where the engine keeps its data"] as const)
        : (["forbidden", "is closed to this user; run the agent as root, or keep the data in the root"] as const);
    throw new HostlerError(code, `the folder of volume ${key}, ${folder}, ${why}`, { cause });
  }
}
