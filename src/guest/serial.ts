import { existsSync, openSync, readdirSync, readFileSync } from "node:fs";
import { Duplex } from "node:stream";
import { signalOnActivity } from "../linux/descriptors.js";
import { noteBuffered } from "../linux/garbage.js";
import { Outbox, WatchedFd } from "../linux/watched-fd.js";
import { until } from "../wire/deadline.js";
import { KiB } from "../wire/limits.js";
import { MARK_PATTERN, MarkSeeker, SERIAL_PORTS } from "../wire/serial-sync.js";

const PORTS = "/sys/class/virtio-ports";
const READS_PER_TURN = 64;
/** While no host is connected a port reads as ended, and would spin the event loop if it were watched. */
const RETRY_MS = { awaitingMark: 5, awaitingHost: 1000 };

const scratch = Buffer.allocUnsafeSlow(64 * KiB);

function openPort(name: string): Promise<number> {
  const isNamed = (port: string): boolean =>
    existsSync(`${PORTS}/${port}/name`) && readFileSync(`${PORTS}/${port}/name`, "latin1").trim() === name;
  const found = until({ ms: 30_000, waitingFor: `the port ${name}` }, () => readdirSync(PORTS).find(isNamed));
  return found.then((port) => openSync(`/dev/${port}`, "r+"));
}

/** Turns a VM's two serial ports into a series of links, one for each mark that a host sends. */
export async function listenOnSerial(accept: (link: Duplex) => void): Promise<void> {
  const data = new DataPort(await openPort(SERIAL_PORTS.data));
  let heard = "";
  const hear = (): void => {
    let length = sync.read(scratch);
    for (; length; length = sync.read(scratch)) heard = (heard + scratch.toString("latin1", 0, length)).slice(-128);
    sync.want("readable", length === undefined);
    const mark = heard
      .split("\n")
      .slice(0, -1)
      .findLast((line) => MARK_PATTERN.test(line));
    heard = heard.slice(heard.lastIndexOf("\n") + 1);
    if (mark) accept(data.beginLink(mark));
    if (length === 0) retry.refresh();
  };
  const sync: WatchedFd = new WatchedFd(await openPort(SERIAL_PORTS.sync), hear);
  const retry = setTimeout(hear, RETRY_MS.awaitingHost);
  process.on("SIGIO", hear);
  signalOnActivity(sync.fd);
  hear();
}

class DataPort {
  readonly #port: WatchedFd;
  readonly #outbox: Outbox;
  #link: Duplex | undefined;
  #seeker: MarkSeeker | undefined;

  constructor(fd: number) {
    this.#port = new WatchedFd(fd, () => this.#transfer());
    this.#outbox = new Outbox(this.#port);
  }

  beginLink(mark: string): Duplex {
    this.#link?.destroy();
    const link = new Duplex({
      read: () => this.#port.want("readable", true),
      writev: (writes, done) => {
        const whole = Buffer.concat(writes.map(({ chunk }) => chunk));
        this.#outbox.push(whole, () => done());
      },
      destroy: (error, done) => {
        this.#link = undefined;
        this.#outbox.clear();
        this.#port.want("readable", false);
        done(error);
      },
    });
    this.#link = link;
    this.#seeker = new MarkSeeker(mark);
    link.write(mark);
    return link;
  }

  #transfer(): void {
    this.#outbox.flush();
    const chunks: Buffer[] = [];
    let length: number | undefined;
    for (let turn = 0; turn < READS_PER_TURN; turn++) {
      length = this.#port.read(scratch);
      if (!length) break;
      chunks.push(Buffer.from(scratch.subarray(0, length)));
    }
    noteBuffered(2 * chunks.reduce((sum, chunk) => sum + chunk.length, 0));
    const link = this.#link;
    const fresh = this.#seeker ? this.#seeker.push(Buffer.concat(chunks)) : Buffer.concat(chunks);
    if (fresh) this.#seeker = undefined;
    if (fresh?.length && !link?.push(fresh)) this.#port.want("readable", false);
    if (length !== 0) return;
    if (!this.#seeker) link?.destroy();
    else {
      // The news that the host is on this port too may still be on its way.
      this.#port.want("readable", false);
      this.#port.want("writable", false);
      setTimeout(() => this.#link && this.#resume(), RETRY_MS.awaitingMark);
    }
  }

  #resume(): void {
    this.#port.want("readable", true);
    this.#outbox.flush();
  }
}
