// Reads what `compose config` prints. Compose 1 keeps the short spellings of mounts and ports; compose 2 writes them out.
import { resolve } from "node:path";
import { HostlerError } from "../../wire/errors.js";

export type Table = Record<string, unknown>;

export interface Mount {
  type: string;
  /** A host path or a volume's key. Empty for an anonymous volume. */
  source: string;
  target: string;
  readOnly: boolean;
  subpath: string;
}

export interface Published {
  host: number;
  container: number;
  protocol: string;
}

export interface Service {
  name: string;
  mounts: Mount[];
  published: Published[];
  /** The services that compose starts before it. */
  needs: string[];
  written: Table;
}

export interface Volume {
  /** The engine's name for it, where compose says. */
  name: string;
  external: boolean;
  driver: string;
  options: Table;
  labels: Table;
}

/** Its texts mean what they say: a `$` is one `$`. */
export interface Model {
  /** Only compose 2 gives it. */
  name: string;
  services: Service[];
  volumes: Map<string, Volume>;
  written: Table;
}

export function tableOf(value: unknown): Table {
  return typeof value === "object" && value !== null && !Array.isArray(value) ? (value as Table) : {};
}

export function textOf(value: unknown): string {
  return typeof value === "string" || typeof value === "number" ? `${value}` : "";
}

export function listOf(value: unknown): unknown[] {
  return Array.isArray(value) ? value : [];
}

/** Of a list of names, or of a table by name. */
export function namesOf(value: unknown): string[] {
  return Array.isArray(value) ? value.map(textOf) : Object.keys(tableOf(value));
}

/** Relative paths start at `directory`. */
export async function parseModel(text: string, directory: string): Promise<Model> {
  const { parseDocument, visit } = await import("yaml");
  const document = parseDocument(text);
  visit(document, {
    Scalar(key, node, path) {
      // Python leaves a text such as 12e45 bare, since it is no number there.
      if (typeof node.value === "number" && `${node.value}` !== node.source) node.value = node.source;
      // `config` doubles each `$`, except in the short spelling of a mount.
      const isMount = typeof key === "number" && `${tableOf(path.at(-2)).key}` === "volumes";
      if (typeof node.value === "string" && !isMount) node.value = node.value.replaceAll("$$", "$");
    },
  });
  const written = document.errors.length > 0 ? {} : tableOf(document.toJS({ maxAliasCount: 10_000 }));
  const services = Object.entries(tableOf(written.services));
  if (services.length === 0) {
    const message = `"compose config" printed no services for ${directory}; check the compose file, and that the compose command passes "config" on`;
    throw new HostlerError("invalid_request", message);
  }
  return {
    name: textOf(written.name),
    services: services.map(([name, service]) => readService(name, tableOf(service), directory)),
    volumes: new Map(Object.entries(tableOf(written.volumes)).map(([key, each]) => [key, readVolume(tableOf(each))])),
    written,
  };
}

/** As a file that compose reads back unchanged. YAML refuses or folds some characters that JSON leaves bare. */
export function formatFile(file: Table): string {
  const json = JSON.stringify(file, (_, value) => (typeof value === "string" ? value.split("$").join("$$") : value), 1);
  const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return json.replace(/[\x7f-\x9f\u2028\u2029\ufeff\ufffe\uffff]/g, escaped);
}

/** The named services and all that they need, each after what it needs. */
export function withNeeds({ services }: Model, names: string[]): Service[] {
  const seen = new Set<string>();
  const gather = (name: string): Service[] => {
    const service = services.find((other) => other.name === name);
    if (!service || seen.has(name)) return [];
    seen.add(name);
    return [...service.needs.flatMap(gather), service];
  };
  return names.flatMap(gather);
}

/** The host folder of a volume that is only another spelling of a bind mount. */
export function boundFolder({ driver, options }: Pick<Volume, "driver" | "options">): string {
  return driver === "local" && /(^|,)r?bind(,|$)/.test(textOf(options.o)) ? textOf(options.device) : "";
}

function readService(name: string, written: Table, directory: string): Service {
  const shared = [written.network_mode, written.pid, written.ipc].map(textOf).filter((to) => to.startsWith("service:"));
  const linked = [...namesOf(written.links), ...namesOf(written.volumes_from), ...shared];
  return {
    name,
    mounts: listOf(written.volumes).map((mount) => readMount(mount, directory)),
    published: listOf(written.ports).flatMap(readPort),
    needs: [...namesOf(written.depends_on), ...linked.map((to) => to.replace(/^service:/, "").replace(/:.*/, ""))],
    written,
  };
}

function readMount(entry: unknown, directory: string): Mount {
  const long = typeof entry === "string" ? spellOut(entry) : tableOf(entry);
  const [type, source] = [textOf(long.type), textOf(long.source)];
  return {
    type,
    source: type === "bind" ? resolve(directory, source) : source,
    target: textOf(long.target),
    readOnly: long.read_only === true,
    subpath: textOf(tableOf(long.volume).subpath),
  };
}

function spellOut(mount: string): Table {
  const [source = "", target, mode = ""] = mount.split(":");
  if (target === undefined) return { type: "volume", target: source };
  return { type: /^[./]/.test(source) ? "bind" : "volume", source, target, read_only: mode.split(",").includes("ro") };
}

function readPort(entry: unknown): Published[] {
  const short = /(?:^|:)(?<published>\d+)(?:-\d+)?:(?<target>\d+)(?:\/(?<protocol>\w+))?$/.exec(textOf(entry));
  const { published, target, protocol } = short?.groups ?? tableOf(entry);
  const host = Number.parseInt(textOf(published), 10);
  return host > 0 ? [{ host, container: Number(target), protocol: textOf(protocol) || "tcp" }] : [];
}

function readVolume(written: Table): Volume {
  return {
    name: textOf(written.name) || textOf(tableOf(written.external).name),
    external: Boolean(written.external),
    driver: textOf(written.driver) || "local",
    options: tableOf(written.driver_opts),
    labels: tableOf(written.labels),
  };
}
