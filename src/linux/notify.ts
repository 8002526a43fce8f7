// What a service tells systemd: sd_notify, which is one Unix datagram for each message.
import { closeSync } from "node:fs";
import { logsToJournal } from "./journald.js";
import { libc, O_CLOEXEC } from "./libc.js";
import { AF_UNIX, SOCK_DGRAM, socket } from "./sockets.js";

const sendto = libc("long sendto(int, void *, unsigned long, int, void *, unsigned int)");
const [MSG_DONTWAIT, MSG_NOSIGNAL] = [0x40, 0x4000];
const BEAT_MS = 10_000;
/** They describe this process alone. crun, for one, would hand the socket on to a container. */
const OWN_VARIABLES = /^(NOTIFY_SOCKET|JOURNAL_STREAM|INVOCATION_ID|SYSTEMD_EXEC_PID|(WATCHDOG|MEMORY_PRESSURE)_\w+)$/;

/** Without a service manager it does nothing. */
export class Notifier {
  readonly logsToJournal: boolean;
  readonly #address: Buffer | undefined;
  readonly #isMain: boolean;
  readonly #beatMs: number;
  #isBusy = false;

  /** Takes systemd's variables out of `env`, so that no child inherits them. Unless `areOurs`, they were meant for another. */
  constructor(env: NodeJS.ProcessEnv, areOurs: boolean) {
    const path = areOurs ? env.NOTIFY_SOCKET : undefined;
    const { WATCHDOG_USEC, WATCHDOG_PID, SYSTEMD_EXEC_PID } = env;
    this.logsToJournal = logsToJournal(env);
    for (const name of Object.keys(env)) if (OWN_VARIABLES.test(name)) delete env[name];
    this.#address = path ? Buffer.concat([Buffer.of(AF_UNIX, 0), Buffer.from(path.replace(/^@/, "\0"))]) : undefined;
    this.#isMain = Number(WATCHDOG_PID ?? SYSTEMD_EXEC_PID ?? process.pid) === process.pid;
    this.#beatMs = Math.min(BEAT_MS, Number(WATCHDOG_USEC) / 4000 || BEAT_MS);
  }

  /** From the event loop, so that an agent which is stuck starves it. It goes on until the process ends. */
  feedWatchdog(): void {
    if (this.#address) setInterval(() => this.#beat(), this.#beatMs).unref();
    this.#beat();
  }

  ready(status: string): void {
    this.#send(`READY=1\nSTATUS=${status}`);
  }

  /** A child of the main process may only be making way for another, and systemd would end the service over it. */
  stopping(): void {
    this.#send(`${this.#isMain ? "STOPPING=1\n" : ""}STATUS=stopping`);
  }

  /** Puts off systemd's deadline for a stop while `work`, which must have its own, goes on. */
  async takingTime(status: string, work: () => Promise<void>): Promise<void> {
    this.#isBusy = true;
    this.#send(`STATUS=${status}`);
    this.#beat();
    await work().finally(() => {
      this.#isBusy = false;
    });
  }

  #beat(): void {
    this.#send(`WATCHDOG=1${this.#isBusy ? `\nEXTEND_TIMEOUT_USEC=${6 * BEAT_MS * 1000}` : ""}`);
  }

  /** A message that cannot be sent is dropped: systemd's answer to silence is a restart. */
  #send(text: string): void {
    const fd = this.#address ? socket.unchecked(AF_UNIX, SOCK_DGRAM | O_CLOEXEC, 0) : -1;
    if (!this.#address || fd < 0) return;
    const message = Buffer.from(text);
    sendto.unchecked(fd, message, message.length, MSG_DONTWAIT | MSG_NOSIGNAL, this.#address, this.#address.length);
    closeSync(fd);
  }
}
