// Learns what compose makes of a launch: its project's name, folder and model. The files may be a restored copy's.
import { existsSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { parseEnv } from "node:util";
import { readTextFile } from "../../linux/text-file.js";
import { HostlerError } from "../../wire/errors.js";
import { type Model, namesOf, parseModel, type Service, withNeeds } from "./model.js";
import { type Copies, follow, toCopy } from "./paths.js";
import { demand } from "./programs.js";
import { Stack } from "./stack.js";

export interface Project {
  /** These two are the live project's, wherever it was read from. */
  name: string;
  directory: string;
  model: Model;
  /** What `up` starts, each after what it needs. */
  started: Service[];
  /** Those of .env, and over them the environment's. */
  variables: Record<string, string | undefined>;
  /** Aimed at the files that were read. */
  reader: Stack;
}

const USUAL_FILES = ["compose.yaml", "compose.yml", "docker-compose.yml", "docker-compose.yaml"];

export async function readProject(live: Stack, copies: Copies, signal: AbortSignal): Promise<Project> {
  const { target } = live;
  const moved = (path: string): string => (path.startsWith("/") ? toCopy(path, copies) : path);
  const { directory, files, variables } = locate(live, moved);
  const command = target.command.map((word) => word.replace(/(?<=^|^--[\w-]+=)\/.*/s, moved));
  const env = { ...live.env };
  if (variables.COMPOSE_FILE) env.COMPOSE_FILE = variables.COMPOSE_FILE.split(":").map(moved).join(":");
  const reader = new Stack({ ...target, command, workdir: moved(target.workdir), file: moved(target.file) }, env);

  const read = async (project: string, service = ""): Promise<Model> => {
    const stack = new Stack({ ...reader.target, project }, env);
    const text = await demand(stack.compose("read the compose file", ["config"], service), signal);
    const model = await parseModel(text, moved(directory));
    // Compose 2 shows a service of an inactive profile only when it is asked for it.
    const isHidden = target.service && !model.services.some(({ name }) => name === target.service);
    if (!isHidden) return model;
    if (model.name && !service) return read(project, target.service);
    throw new HostlerError("not_found", `the compose file has no service "${target.service}"; name one that it has`);
  };
  let model = await read(target.project);
  const given = target.project || flag(target.command, "-p", "--project-name")[0] || variables.COMPOSE_PROJECT_NAME;
  let name = model.name || projectName(given || basename(directory));
  // For want of a name, compose 2 has taken that of the copy's folder, and put it in those of the volumes.
  const isGuess = !given && !files.map(moved).some((file) => /^["']?name["']?\s*:/m.test(textIn(file)));
  if (isGuess && name !== folderName(directory) && model.name === folderName(moved(directory))) {
    name = folderName(directory);
    model = await read(name);
  }

  const profiles = [...flag(target.command, "--profile"), ...(variables.COMPOSE_PROFILES?.split(",") ?? [])];
  const isActive = ({ written }: Service): boolean =>
    model.name !== "" || !written.profiles || namesOf(written.profiles).some((profile) => profiles.includes(profile));
  const wanted = target.service ? [target.service] : model.services.filter(isActive).map((service) => service.name);
  return { name, directory, model, started: withNeeds(model, wanted), variables, reader };
}

export function projectName(text: string): string {
  return text.toLowerCase().replace(/[^a-z0-9_-]/g, "");
}

/** As compose 2 names a project after its folder. */
function folderName(directory: string): string {
  return projectName(basename(directory)).replace(/^[_-]+/, "");
}

/** Where compose looks, as live paths. */
function locate(
  { target, env }: Stack,
  moved: (path: string) => string,
): Pick<Project, "directory" | "variables"> & { files: string[] } {
  const workdir = follow(target.workdir);
  const absolute = (paths: string[]): string[] => paths.filter(Boolean).map((path) => resolve(workdir, path));
  const paths = (...names: string[]): string[] => absolute(flag(target.command, ...names));
  const inherited = { ...process.env, ...env };

  let files = [...paths("-f", "--file"), ...absolute([target.file])];
  if (files.length === 0) files = absolute(inherited.COMPOSE_FILE?.split(":") ?? []);
  const [chosen] = paths("--project-directory");
  const envFiles = paths("--env-file");
  if (envFiles.length === 0) envFiles.push(join(chosen ?? (files[0] ? dirname(files[0]) : workdir), ".env"));
  const variables = { ...parseEnv(envFiles.map(moved).map(textIn).join("\n")), ...inherited };

  if (files.length === 0) files = absolute(variables.COMPOSE_FILE?.split(":") ?? []);
  for (let folder = chosen ?? workdir; files.length === 0 && folder !== "/"; folder = dirname(folder)) {
    files = USUAL_FILES.map((name) => join(folder, name)).filter((file) => existsSync(moved(file)));
  }
  return { directory: chosen ?? (files[0] ? dirname(files[0]) : workdir), files, variables };
}

function flag(command: string[], ...names: string[]): string[] {
  const words = command.flatMap((word) => /^(--[\w-]+)=(.*)/s.exec(word)?.slice(1) ?? word);
  return words.filter((_, index) => names.includes(words[index - 1] ?? ""));
}

function textIn(path: string): string {
  return existsSync(path) ? readTextFile(path) : "";
}
