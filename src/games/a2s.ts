import { createSocket } from "node:dgram";
import { deferred, within } from "../wire/deadline.js";
import { errnoOf, HostlerError } from "../wire/errors.js";
import { type Players, parseReply } from "./a2s-reply.js";

const REQUEST = Buffer.from("\xff\xff\xff\xffTSource Engine Query\0", "latin1");
const ANSWER_MS = 2000;
/** A busy server drops datagrams, even on loopback. */
const RESEND_MS = 600;
const MOST_CHALLENGES = 4;

/** Asks the server on 127.0.0.1 how many people are on it. */
export async function queryPlayers(port: number, signal: AbortSignal): Promise<Players> {
  const socket = createSocket("udp4");
  const answer = deferred<Players>();
  let request = REQUEST;
  let challenges = 0;
  let resend: NodeJS.Timeout | undefined;
  const ask = (): void => {
    clearTimeout(resend);
    resend = setTimeout(ask, RESEND_MS);
    socket.send(request, (error) => error && answer.reject(error));
  };
  const receive = (datagram: Buffer): void => {
    try {
      const reply = parseReply(datagram);
      if ("challenge" in reply) {
        if (++challenges > MOST_CHALLENGES) throw endlessChallenges(port);
        request = Buffer.concat([REQUEST, reply.challenge]);
        ask();
      } else answer.resolve(reply);
    } catch (error) {
      answer.reject(error);
    }
  };
  try {
    // Once connected, it hears from nobody else, and learns at once of a closed port.
    socket.on("error", answer.reject).on("message", receive).on("connect", ask).connect(port, "127.0.0.1");
    const waitingFor = `an answer to a player query on UDP port ${port}`;
    return await within({ ms: ANSWER_MS, waitingFor, signal }, answer.promise);
  } catch (error) {
    if (errnoOf(error) !== "ECONNREFUSED") throw HostlerError.from(error);
    throw new HostlerError(
      "sandbox_not_running",
      `nothing listens for player queries on UDP 127.0.0.1:${port}; start the server, and check its query port`,
    );
  } finally {
    clearTimeout(resend);
    socket.off("connect", ask).close();
  }
}

function endlessChallenges(port: number): HostlerError {
  return new HostlerError(
    "sandbox_unresponsive",
    `the server on UDP port ${port} answers every player query with a new challenge; try again later`,
  );
}
