// A doorman's entry point. It stands at the ports of one server, and outlives the agent so that players stay connected.
// At any trouble it exits, and the agent starts another.
import { statSync } from "node:fs";
import { createServer, type Socket } from "node:net";
import { Queues } from "../../core/queues.js";
import { listenUnix } from "../../linux/socket-path.js";
import { messageOf } from "../../wire/errors.js";
import { answerCalls, type HandlersOf, sendLine } from "../protocol.js";
import { BOUNDS } from "./bounds.js";
import { Door } from "./door.js";
import type { DoormanCalls, DoormanSettings, Knock } from "./protocol.js";

const ROUND_MS = 1000;
const MOST_AGENTS = 8;
/** The agent that started us may have died before it could tell us anything, or note that we exist. */
const UNTOLD_MS = 60_000;

async function runDoorman({ socket: path, ports }: DoormanSettings): Promise<void> {
  const agents = new Set<Socket>();
  const door = new Door(ports, BOUNDS, () => {
    // An agent that is not reading has knocks enough waiting for it.
    for (const agent of agents) if (agent.writableLength === 0) sendLine(agent, { is: "knock" } satisfies Knock);
  });
  const handlers: HandlersOf<DoormanCalls> = {
    adopt: (stance) => door.adopt(stance).then(() => null),
    visitors: async () => door.visitors(),
  };
  const turns = new Queues();
  const server = createServer((agent) => {
    agents.add(agent.on("error", () => {}).once("close", () => agents.delete(agent)));
    answerCalls<DoormanCalls>(agent, handlers, async (work) => turns.run("the doorway", work));
  });
  server.maxConnections = MOST_AGENTS;
  await listenUnix(server, path);

  // Without our socket nobody could ever tell us to free the ports.
  const { ino } = statSync(path);
  setInterval(() => statSync(path, { throwIfNoEntry: false })?.ino === ino || process.exit(0), ROUND_MS);
  setTimeout(() => door.hasStance || process.exit(0), UNTOLD_MS);
}

/** The agent reads this from our log. */
function fail(thrown: unknown): never {
  process.stderr.write(`${messageOf(thrown)}\n`);
  process.exit(1);
}

process.on("uncaughtException", fail);
runDoorman(JSON.parse(process.argv[2] ?? "")).catch(fail);
