import type { Duplex } from "node:stream";
import type { Msg, NatsConnection } from "@nats-io/transport-node";
import { publishQuietly } from "../../broker/broker.js";
import { noteFrame } from "../../broker/frames.js";
import type { MemoryBudget } from "../../wire/budget.js";
import { limits } from "../../wire/limits.js";
import { greetingIn, Pipe, refusalOf } from "../../wire/pipe.js";
import { SUBJECTS } from "../../wire/poll.js";
import { ShareLimit } from "../../wire/rate-limit.js";

export type PipeHandler = (pipe: Duplex, greeting: string) => void;

/** Takes the pipes that hubs open, for as long as the connection lasts. */
export function acceptPipes(
  connection: NatsConnection,
  prefix: string,
  budget: MemoryBudget,
  accept: PipeHandler,
): void {
  const pipes = new Map<string, Pipe>();
  const shares = new ShareLimit<string>(limits.teamPipes);
  const open = (subject: string, reply: string, greeting: string): Pipe | undefined => {
    // Other teams and previews always leave room for the host's own team.
    if (pipes.size >= limits.hubPipes - (greeting ? limits.teamPipes : 0)) return undefined;
    const giveBack = greeting ? shares.take(greeting) : () => {};
    if (!giveBack) return undefined;
    const pipe = new Pipe("the hub", (frame) => publishQuietly(connection, reply, noteFrame(frame)), budget.open());
    pipes.set(subject, pipe);
    pipe.once("close", () => pipes.delete(subject)).once("close", giveBack);
    accept(pipe, greeting);
    return pipe;
  };
  const receive = ({ subject, reply = "", data }: Msg): void => {
    if (!reply.startsWith(`${prefix}.${SUBJECTS.reply}.`)) return;
    noteFrame(data);
    const greeting = greetingIn(data);
    const pipe = pipes.get(subject) ?? (greeting === undefined ? undefined : open(subject, reply, greeting));
    const refusal = pipe ? pipe.receive(data) : refusalOf(data);
    if (refusal) publishQuietly(connection, reply, refusal);
  };
  connection.subscribe(`${prefix}.${SUBJECTS.pipe}.*`, {
    callback: (error, message) => void (error || receive(message)),
  });
  void connection.closed().then(() => {
    for (const pipe of pipes.values()) pipe.cut("the broker has gone");
  });
}
