// Images and volumes. Each is on the hosts that made or pulled it.
import type { Api } from "../../http/rpc.js";
import { HostlerError } from "../../wire/errors.js";
import { type Asset, holdersOf } from "../store/assets.js";
import { type HostAddress, landlordsOf } from "../store/hosts.js";
import { type Call, onSeveralHosts } from "./call.js";

export function storageCalls(call: Call): Api["storage"] {
  const { hub, team } = call;
  const { database, switchboard } = hub;
  const roomiest = async (teams: string[]): Promise<HostAddress> => {
    const open = database.selectFrom("hosts").select(["id", "name", "team", "state"]).where("team", "in", teams);
    const best = open.where("state", "=", "online").orderBy("draining").orderBy("room_mb", "desc").limit(1);
    const host = (await call.pinned()) ?? (await best.executeTakeFirst());
    if (host) return host;
    throw new HostlerError("capacity_unavailable", 'no host is online; see "hostler host ls"');
  };
  const remove = async (
    kind: Asset["kind"],
    names: [string, ...string[]],
    work: (host: HostAddress) => Promise<unknown>,
  ): Promise<object> => {
    const pinned = await call.pinned();
    const holders = (await holdersOf(database, kind, [team], names)).filter(
      ({ host }) => !pinned || host === pinned.id,
    );
    if (holders.length === 0)
      throw new HostlerError("not_found", `there is no ${kind} "${names[0]}"; see "hostler ${kind} ls"`);
    // Images of one name are copies, but each volume has data of its own.
    if (kind === "volume" && holders.length > 1) throw onSeveralHosts(names[0], holders);
    for (const { on } of holders) await work(on).then(() => switchboard.nudge(on));
    return {};
  };

  return {
    pullImage: async function* (request, context) {
      const host = await roomiest(landlordsOf(team));
      yield* call.on(host, "storage").pullImage(request, context);
      await switchboard.nudge(host);
    },
    buildImage: async function* (request, context) {
      const host = await roomiest([team]);
      yield* call.on(host, "storage").buildImage(request, context);
      await switchboard.nudge(host);
    },
    importImage: () => {
      throw new HostlerError("forbidden", "importing an image is only for callers on a host's own socket");
    },
    listImages: async () => {
      const holders = (await holdersOf(database, "image", landlordsOf(team))).filter(({ on }) => on.state === "online");
      const hosts = [await roomiest(landlordsOf(team)), ...new Map(holders.map(({ name, on }) => [name, on])).values()];
      const images = await call.gather(
        hosts,
        async (host, options) => (await call.on(host, "storage").listImages({}, options)).images,
      );
      return { images: [...new Map(images.map((image) => [image.name, image])).values()] };
    },
    removeImage: ({ name }, context) =>
      remove("image", [name, `${name}:latest`], (host) => call.on(host, "storage").removeImage({ name }, context)),
    createVolume: async (request, context) => {
      const [holder] = await holdersOf(database, "volume", [team], [request.name]);
      const host = holder?.on ?? (await roomiest(landlordsOf(team)));
      return call
        .on(host, "storage")
        .createVolume(request, context)
        .finally(() => switchboard.nudge(host));
    },
    listVolumes: async () => ({
      volumes: await call.gather(
        (await holdersOf(database, "volume", [team])).map(({ on }) => on),
        async (host, options) => (await call.on(host, "storage").listVolumes({}, options)).volumes,
      ),
    }),
    removeVolume: ({ name }, context) =>
      remove("volume", [name], (host) => call.on(host, "storage").removeVolume({ name }, context)),
  };
}
