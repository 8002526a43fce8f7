import { createSocket } from "node:dgram";
import { on, once } from "node:events";
import { readFileSync } from "node:fs";
import { isIP, Socket } from "node:net";
import { AF_INET, AF_INET6, SOCK_DGRAM, SOCK_STREAM } from "../../linux/sockets.js";
import { unless } from "../../wire/errors.js";
import { lengthPrefixed, readPrefixed } from "../../wire/prefixed.js";
import type { Host } from "./host.js";

export const DNS_PORT = 53;
export const MOST_DNS_BYTES = 0xffff;
/** Two of these fit in the five seconds after which a client's resolver asks again. */
const ANSWER_MS = 2400;
const MOST_SERVERS = 3;

export type Transport = "udp" | "tcp";

/** The host's own name servers, asked from the host's own network, where loopback is the host's too. */
export class Upstream {
  #lastGood = "";

  constructor(private readonly host: Host) {}

  /** Undefined if none of them answers. */
  async ask(query: Buffer, transport: Transport): Promise<Buffer | undefined> {
    const first = (server: string): number => Number(server === this.#lastGood);
    for (const server of nameServers().sort((a, b) => first(b) - first(a))) {
      const family = isIP(server) === 6 ? AF_INET6 : AF_INET;
      const answer = await this.host
        .socket(family, transport === "udp" ? SOCK_DGRAM : SOCK_STREAM)
        .then((fd) => (transport === "udp" ? overUdp : overTcp)(fd, server, query, AbortSignal.timeout(ANSWER_MS)))
        .catch(() => undefined);
      if (!answer) continue;
      this.#lastGood = server;
      return answer;
    }
    return undefined;
  }
}

/** Read each time, since a laptop's change as it moves. */
function nameServers(): string[] {
  const settings = unless(["ENOENT", "EACCES"], () => readFileSync("/etc/resolv.conf", "utf8")) ?? "";
  const servers = [...settings.matchAll(/^[ \t\ufeff]*nameserver[ \t]+([^\s#;]+)/gm)].map(([, server = ""]) => server);
  const valid = servers.filter((server) => isIP(server)).slice(0, MOST_SERVERS);
  return valid.length > 0 ? valid : ["127.0.0.1"];
}

async function overUdp(fd: number, server: string, query: Buffer, signal: AbortSignal): Promise<Buffer | undefined> {
  const socket = createSocket(isIP(server) === 6 ? "udp6" : "udp4").bind({ fd });
  try {
    socket.connect(DNS_PORT, server);
    await once(socket, "connect", { signal });
    socket.send(query);
    for await (const [answer] of on(socket, "message", { signal })) {
      if (query.subarray(0, 2).equals(answer.subarray(0, 2))) return answer;
    }
    return undefined;
  } finally {
    socket.close();
  }
}

async function overTcp(fd: number, host: string, query: Buffer, signal: AbortSignal): Promise<Buffer | undefined> {
  // Left to itself, Node would begin to read before there is a connection.
  const options = { fd, signal, manualStart: true };
  const socket = new Socket(options).on("error", () => {});
  try {
    await once(socket.connect({ host, port: DNS_PORT }), "connect");
    socket.write(lengthPrefixed(query, 2));
    for await (const answer of readPrefixed(socket, 2, MOST_DNS_BYTES)) return answer;
    return undefined;
  } finally {
    socket.destroy();
  }
}
