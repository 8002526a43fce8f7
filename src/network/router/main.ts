// The router's entry point. It holds the network namespace that every workload is cabled to, and outlives the agent.
// It keeps no state of its own that matters: at any trouble it exits, and the agent starts another and tells it all.
import { existsSync, writeSync } from "node:fs";
import { access } from "node:fs/promises";
import { createServer } from "node:net";
import { join } from "node:path";
import { tryLock } from "../../linux/descriptors.js";
import { Interfaces, setNetworkOption, watchAddresses, watchNeighbours } from "../../linux/interfaces.js";
import { type LoggedPacket, watchPacketLog } from "../../linux/netfilter.js";
import { Nftables } from "../../linux/nftables.js";
import { listenUnix } from "../../linux/socket-path.js";
import { until } from "../../wire/deadline.js";
import { HostlerError } from "../../wire/errors.js";
import { formatAddress } from "../../wire/ipv4.js";
import { limits } from "../../wire/limits.js";
import { type RouterSettings, routerSocket } from "../protocol.js";
import { AgentLine, type Handlers } from "./agent-line.js";
import { ApiRelay } from "./api-relay.js";
import { Host } from "./host.js";
import { Links } from "./links.js";
import { NameServer } from "./name-server.js";
import { LOG_GROUP, Rules } from "./rules.js";
import { enterRouter, prepareHost } from "./start-up.js";
import { Uplinks } from "./uplinks.js";
import { Upstream } from "./upstream.js";

const ROUND_MS = 2000;

async function runRouter(settings: RouterSettings): Promise<void> {
  const { directory } = settings;
  await until({ ms: 20_000, waitingFor: "the last router to exit" }, () => tryLock(join(directory, "router.lock")));
  // Starts the thread pool, which is to stay in the host's network.
  await access("/");
  const host = new Host();
  watchAddresses(() => rules.setHostAddresses(host.interfaces.ownAddresses()));
  const { plan, way } = prepareHost(settings, host);

  const interfaces = enterRouter(plan);
  const rules = new Rules(new Nftables(), plan);
  rules.setHostAddresses(host.interfaces.ownAddresses());
  const agent = new AgentLine();
  const uplinks = new Uplinks({ directory, plan, host, interfaces, rules, lost: () => fail("slirp4netns ended") });
  const links = new Links(
    { plan, host, interfaces, rules, publisherFor: (port) => uplinks.publisherFor(port) },
    new Interfaces(),
  );

  watchNeighbours((address) => agent.tell({ is: "knock", slot: address - plan.subnet.base }));
  watchPacketLog(LOG_GROUP, (packet) => {
    if (packet.prefix === "echo") uplinks.heardEcho();
    else agent.tellOfRefusal(packet.source - plan.subnet.base, describe(packet));
  });
  if ("veth" in way) await uplinks.useVeth(way.veth);
  else await uplinks.useSlirp(way.slirp);
  await uplinks.review();
  await new NameServer({
    upstream: new Upstream(host),
    linkAt: (address) => links.find(address),
    learn: (...learnt) => rules.learn(...learnt),
    refused: ({ slot }, name) => agent.tellOfRefusal(slot, `the name ${JSON.stringify(name)}`),
  }).listen(plan.gateway);

  const api = new ApiRelay(plan.gateway);
  const handlers: Handlers = {
    sync: async (wanted) => {
      const states = await links.sync(wanted);
      setNetworkOption("ipv4/ip_forward", 1);
      return states;
    },
    put: (link) => links.put(link),
    plug: (link) => links.plug(link),
    remove: (slot) => links.remove(slot).then(() => null),
    traffic: async () => links.traffic(),
    relayApi: (path) => api.open(path).then(() => plan.gateway),
  };
  const leaveIfUnneeded = async (): Promise<void> => {
    if (agent.isConnected || links.anyRunning) return;
    if (!links.anyWaiting || !existsSync(routerSocket(directory))) process.exit(0);
  };
  const server = createServer((socket) =>
    agent.accept(socket, { is: "status", status: uplinks.status }, handlers, () => void agent.inTurn(leaveIfUnneeded)),
  );
  await listenUnix(server, routerSocket(directory));

  const round = async (): Promise<void> => {
    if (await uplinks.review()) {
      await agent.inTurn(() => links.republish());
      agent.tell({ is: "status", status: uplinks.status });
    }
    links.keepHolding();
    await agent.inTurn(leaveIfUnneeded);
    setTimeout(round, ROUND_MS);
  };
  setTimeout(round, ROUND_MS);
}

function describe({ prefix, protocol, destination, port }: LoggedPacket): string {
  const target = `${protocol} to ${formatAddress(destination)}${port === undefined ? "" : `:${port}`}`;
  return prefix === "crowded" ? `${target}, as it has ${limits.outboundConnections} connections already` : target;
}

/** The agent reads this line if we never came to listen. */
function fail(thrown: unknown): never {
  const { code, message } = HostlerError.from(thrown);
  writeSync(2, `${JSON.stringify({ code, message })}\n`);
  process.exit(1);
}

for (const signal of ["SIGTERM", "SIGINT", "SIGHUP"]) process.on(signal, () => process.exit(0));
runRouter(JSON.parse(process.argv[2] ?? "")).catch(fail);
