import { once } from "node:events";
import { createServer, type Socket } from "node:net";
import { dialUnix } from "../../linux/socket-path.js";
import { formatAddress } from "../../wire/ipv4.js";
import { RateLimit, ShareLimit } from "../../wire/rate-limit.js";
import { GUEST_API_PORT } from "../protocol.js";

/** For each workload. Both are above what the API itself allows, so that an eager client gets to hear why it is refused. */
const MOST_AT_ONCE = 16;
const CONNECTION_RATE = { burst: 120, perSecond: 20 };
/** For a workload that does not read its answer. */
const LINGER_MS = 10_000;

/** Leads a port of the gateway to one Unix socket of the agent. Only here can connections be told apart by their sender. */
export class ApiRelay {
  readonly #server = createServer({ noDelay: true }, (guest) => this.#accept(guest)).on("error", () => {});
  readonly #shares = new ShareLimit<string>(MOST_AT_ONCE);
  readonly #rate = new RateLimit<string>(CONNECTION_RATE);
  #path = "";

  constructor(private readonly gateway: number) {}

  /** Safe to repeat. */
  async open(path: string): Promise<void> {
    this.#path = path;
    if (this.#server.listening) return;
    await once(this.#server.listen(GUEST_API_PORT, formatAddress(this.gateway)), "listening");
  }

  /** The agent keeps the time, and hangs up when it has answered. */
  #accept(guest: Socket): void {
    guest.on("error", () => {});
    const sender = guest.remoteAddress;
    const giveBack = sender && this.#rate.take(sender) === 0 && this.#shares.take(sender);
    if (!giveBack) return void guest.destroy();
    const agent = dialUnix(this.#path).on("error", () => {});
    guest.pipe(agent).pipe(guest);
    agent.once("close", () => guest.setTimeout(LINGER_MS, () => guest.destroy()).destroySoon());
    guest.once("close", () => {
      agent.destroy();
      giveBack();
    });
  }
}
