// Rewrites a project as one that reaches neither the network, the host nor any live data. It does no I/O.
import { join, relative, resolve } from "node:path";
import type { Sealed } from "../../core/instances/spec.js";
import { boundFolder, listOf, type Mount, namesOf, type Service, type Table, tableOf, textOf } from "./model.js";
import { isWithin, type Place, toCopy } from "./paths.js";
import type { Project } from "./project.js";
import type { Engine } from "./stack.js";

export interface Sealing extends Sealed, Pick<Project, "directory" | "model" | "started"> {
  engine: Engine;
  /** The live project's image, for each service that it builds. */
  built: Record<string, string>;
  survey(path: string): Place;
}

/** What acts only inside a container. Any other key is dropped, also one that compose learns in future. */
const HARMLESS = `
  image platform command entrypoint environment working_dir user group_add init tty stdin_open read_only tmpfs
  healthcheck depends_on stop_signal stop_grace_period scale secrets configs cap_drop ulimits shm_size pids_limit
  cpus cpu_shares cpu_quota cpu_period cpuset mem_limit mem_reservation memswap_limit`.match(/\w+/g) as string[];
/** The engine refuses these for a container that joins another's network. */
const OF_OWN_NETWORK = ["hostname", "domainname", "links", "extra_hosts", "sysctls"];
/** Docker's default set, which a file adds back after dropping all. */
const USUAL_CAPABILITY =
  /^(CAP_)?(AUDIT_WRITE|CHOWN|DAC_OVERRIDE|FOWNER|FSETID|KILL|MKNOD|NET_BIND_SERVICE|NET_RAW|SET(FCAP|GID|PCAP|UID)|SYS_CHROOT)$/i;
const MOST_DETOURS = 8;

/** `folders` must be made before the file is used. */
export function seal(sealing: Sealing): { file: Table; folders: string[] } {
  const { model, started, engine } = sealing;
  const folders = new Set<string>();
  const services = started.map((service): [string, Table] => [
    service.name,
    {
      ...confined(service.written),
      ...pick({ image: sealing.built[service.name] }, ["image"]),
      ...networking(service, started),
      volumes: service.mounts.flatMap((mount) => sealMount(mount, sealing, folders)),
    },
  ]);
  // With an address on the bridge, the host and the ports that the live stack publishes would be within reach.
  const unaddressed = engine === "docker" && { driver_opts: { "com.docker.network.bridge.inhibit_ipv4": "true" } };
  const networks = services.flatMap(([, service]) => namesOf(service.networks));
  const file = {
    ...(/^[23]/.test(textOf(model.written.version)) && { version: model.written.version }),
    services: Object.fromEntries(services),
    networks: Object.fromEntries(networks.map((name) => [name, { internal: true, ...unaddressed }])),
    ...(!!model.written.secrets && { secrets: sealFiles(model.written.secrets, sealing) }),
    ...(!!model.written.configs && { configs: sealFiles(model.written.configs, sealing) }),
  };
  return { file, folders: [...folders] };
}

function confined(written: Table): Table {
  const only = (key: string, allowed: RegExp): Table => {
    const kept = Array.isArray(written[key]) && namesOf(written[key]).filter((entry) => allowed.test(entry));
    return kept ? { [key]: kept } : allowed.test(textOf(written[key])) ? pick(written, [key]) : {};
  };
  const deploy = tableOf(written.deploy);
  const hooks = listOf(written.post_start).map((hook) => ({ ...tableOf(hook), privileged: false }));
  return {
    ...pick(written, HARMLESS),
    ...only("cap_add", USUAL_CAPABILITY),
    ...only("security_opt", /^no-new-privileges/),
    ...only("volumes_from", /^(?!container:)/),
    ...only("pid", /^service:/),
    ...only("ipc", /^(service:|shareable$)/),
    ...(!!written.deploy && {
      deploy: { ...pick(deploy, ["replicas"]), resources: pick(tableOf(deploy.resources), ["limits"]) },
    }),
    ...(hooks.length > 0 && { post_start: hooks }),
    restart: "no",
    // Labels speak to proxies, updaters and schedulers. Traefik needs none to route to a container.
    labels: { "traefik.enable": "false" },
  };
}

function networking(service: Service, all: Service[]): Table {
  const modeOf = ({ written }: Service): string => textOf(written.network_mode);
  const mode = modeOf(service);
  if (mode.startsWith("service:")) return { network_mode: mode };
  if (mode === "none") return { ...pick(service.written, OF_OWN_NETWORK), network_mode: mode };
  // Those on the host's network find each other at localhost, so they still share one.
  const sharing = mode === "host" ? all.filter((other) => modeOf(other) === "host") : [service];
  const holder = all.find(({ written }) => mode === `container:${written.container_name}`) ?? sharing[0];
  if (holder && holder !== service) return { network_mode: `service:${holder.name}` };

  const names = sharing.flatMap(({ name, written }) => [name, textOf(written.container_name)]);
  const known = names.filter((name) => name && name !== service.name);
  const joined = namesOf(service.written.networks);
  const networks = (joined.length > 0 ? joined : ["default"]).map((network) => {
    const aliases = namesOf(tableOf(tableOf(service.written.networks)[network]).aliases);
    return [network, { aliases: [...new Set([...aliases, ...known])] }];
  });
  return { ...pick(service.written, OF_OWN_NETWORK), networks: Object.fromEntries(networks) };
}

function sealMount(mount: Mount, sealing: Sealing, folders: Set<string>): unknown[] {
  const { type, source, target } = mount;
  if (type === "tmpfs" || (type === "volume" && !source)) return [{ type, target }];
  if (type !== "bind" && type !== "volume") return [];
  const blank = (name: string): string => join(sealing.scratch, "blank", name);
  const volume = sealing.model.volumes.get(source);
  const folder =
    type === "bind"
      ? source
      : Object.hasOwn(sealing.own, source)
        ? textOf(sealing.own[source])
        : (volume && boundFolder(volume)) || blank(join("volumes", source));
  let { path, is, isOurs } = trace(join(folder, mount.subpath), sealing);
  if (is === "channel") return [];
  // The engine would make it on the host.
  if (is === "missing" && !isOurs) [path, isOurs] = [blank(join("binds", path)), true];
  if (is === "missing") folders.add(path);
  const readOnly = mount.readOnly || !isOurs;
  if (`${path}${target}`.includes(":")) return [{ type: "bind", source: path, target, read_only: readOnly }];
  // Only this spelling lets compose 1 ask for the label that SELinux wants.
  return [`${path}:${target}:${readOnly ? "ro" : "rw"}${isOurs ? ",z" : ""}`];
}

/** Where a path really leads. A link in a copy may point back at the live folder, or anywhere else. */
function trace(given: string, sealing: Sealing): Place & { isOurs: boolean } {
  const { copies, own, scratch, directory, survey } = sealing;
  const ours = [scratch, ...Object.values(own), ...copies.map(({ copy }) => copy)];
  const isOurs = (path: string): boolean => ours.some((folder) => isWithin(path, folder));
  let path = given;
  for (let detour = 0; detour < MOST_DETOURS; detour++) {
    const place = survey(isOurs(path) ? path : toCopy(path, copies));
    if (isOurs(place.path)) return { ...place, isOurs: true };
    path = place.path;
    if (toCopy(path, copies) !== path) continue;
    // A path such as ../shared was taken from the copy, and meant the live folder's neighbour.
    const meant = resolve(directory, relative(toCopy(directory, copies), path));
    if (place.is !== "missing" || survey(toCopy(meant, copies)).is === "missing") return { ...place, isOurs: false };
    path = meant;
  }
  return { path, is: "channel", isOurs: false };
}

/** Secrets and configs, which compose mounts read-only. */
function sealFiles(section: unknown, sealing: Sealing): Table {
  const entries = Object.entries(tableOf(section)).map(([key, value]) => {
    const { file, ...rest } = tableOf(value);
    if (!file) return [key, rest];
    const { path, is } = trace(resolve(toCopy(sealing.directory, sealing.copies), textOf(file)), sealing);
    return [key, { file: is === "channel" ? "/dev/null" : path }];
  });
  return Object.fromEntries(entries);
}

function pick(table: Table, keys: string[]): Table {
  return Object.fromEntries(keys.flatMap((key) => (table[key] === undefined ? [] : [[key, table[key]]])));
}
