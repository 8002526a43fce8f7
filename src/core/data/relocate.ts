import { isWithin, rebase } from "../../wire/paths.js";
import { type Holding, type InstanceSpec, isDelegated, isGuest, type Launch } from "../instances/spec.js";

/**
 * The same server under another id, with its data at the places that `place` gives, and with nothing by which it could
 * be taken for the original, or speak to it: no ports, RCON, queries or schedule.
 */
export function relocate(spec: InstanceSpec, id: string, place: (holding: Holding) => string): InstanceSpec {
  const outermost = spec.holdings.filter(
    ({ source }) =>
      !spec.holdings.some(
        (other) => other.source !== source && other.source.startsWith("/") && isWithin(source, other.source),
      ),
  );
  const places = new Map(outermost.map((holding) => [holding.source, place(holding)]));
  const moved = (path: string): string => {
    const [from, to] =
      [...places].find(([source]) => source === path || (source.startsWith("/") && isWithin(path, source))) ?? [];
    return from && to ? rebase(path, from, to) : path;
  };
  const { launch, ready, root } = spec;
  const asked = launch?.ports.find(({ hostPort, protocol }) => hostPort === ready.queryPort && protocol === "udp");
  const queried = ready.queryPort
    ? { number: asked?.guestPort ?? ready.queryPort, protocol: "udp" as const }
    : undefined;
  return {
    ...spec,
    ...{ id, state: undefined, rcon: undefined, queryPort: undefined, schedule: [], sleepAfterSec: 0, golden: "" },
    root: root && moved(root),
    launch: launch && relocateLaunch(launch, id, moved),
    holdings: spec.holdings.map((holding) => ({ ...holding, source: moved(holding.source) })),
    ready: { lines: ready.lines, logFile: ready.logFile && moved(ready.logFile), port: ready.port ?? queried },
  };
}

function relocateLaunch(launch: Launch, id: string, moved: (path: string) => string): Launch {
  if (isDelegated(launch)) return { ...launch, vmid: undefined };
  if (isGuest(launch))
    return { ...launch, ports: [], mounts: launch.mounts.map((mount) => ({ ...mount, source: moved(mount.source) })) };
  const inText = (text: string): string => text.replace(/(?<=^|[=: ])\/[^: ]*/g, moved);
  const env = Object.fromEntries(Object.entries(launch.env).map(([name, value]) => [name, inText(value)]));
  const common = { ports: [], env, workdir: moved(launch.workdir) };
  if (launch.driver === "compose")
    return { ...launch, ...common, file: launch.file && moved(launch.file), project: id };
  const args = launch.args.map((arg) => (moved(arg) === arg ? inText(arg) : moved(arg)));
  return { ...launch, ...common, args, root: moved(launch.root), executable: moved(launch.executable) };
}
