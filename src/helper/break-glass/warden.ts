// The process that serves one grant, apart from the agent. It holds the port and starts an sshd for each connection,
// so however it ends, no new login is possible.
import type { ChildProcess } from "node:child_process";
import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { uptime } from "node:os";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import type { Grant } from "../../linux/break-glass-records.js";
import { identify, killSession, type ProcessIdentity } from "../../linux/processes.js";
import { startTool } from "../../linux/tool.js";
import { formatAddress } from "../../wire/address.js";
import { describeOpening } from "../../wire/break-glass.js";
import { messageOf, unless } from "../../wire/errors.js";
import { type Happening, Register } from "./register.js";
import { SSHD_ENVIRONMENT, sshdCommand } from "./sshd.js";

export const WARDEN_FLAG = "--warden";

const MOST_CONNECTIONS = 32;
const LOOK_EVERY_MS = 200;
const SHORTAGES = ["ENOMEM", "ENFILE", "EMFILE"];

class Sessions {
  readonly #servers = new Set<ChildProcess>();

  constructor(
    private readonly register: Register,
    private readonly grant: Grant,
  ) {}

  /** The sshd has its own copy of the socket, and dies if we do. */
  serve(socket: Socket): void {
    if (this.#servers.size >= MOST_CONNECTIONS) return;
    const peer = formatAddress({ host: socket.remoteAddress ?? "", port: socket.remotePort ?? 0 });
    const argv = ["setpriv", "--pdeathsig", "KILL", ...sshdCommand(this.register), "-i"];
    const sshd = startTool(argv, [socket, socket, "pipe"], { purpose: "serve a login", env: SSHD_ENVIRONMENT });
    this.#servers.add(sshd);
    for (const event of ["error", "exit"]) sshd.once(event, () => this.#servers.delete(sshd));
    if (!sshd.stderr) return;
    const note = (outcome: "login" | "logout"): void => {
      const detail = `from ${peer} with the key ${this.grant.keyFingerprint}`;
      // A full disk may be the very thing that needs mending.
      unless(["ENOSPC", "EROFS"], () => this.register.note({ actor: "operator", outcome, detail }));
    };
    createInterface({ input: sshd.stderr }).on("line", (line) => {
      if (!line.startsWith("Accepted publickey for root ")) return;
      note("login");
      sshd.once("exit", () => note("logout"));
    });
  }

  /** Gives how many there were. */
  end(): number {
    for (const { pid } of this.#servers) if (pid) killSession(pid);
    return this.#servers.size;
  }
}

/** In hexadecimal, since systemd expands variables in arguments. */
export function wardenArguments(folder: string, nonce: string): string[] {
  return [WARDEN_FLAG, Buffer.from(JSON.stringify([folder, nonce])).toString("hex")];
}

/** Resolves when the grant has ended, and all its sessions with it. */
export async function runWarden(subject: string): Promise<void> {
  const [folder, nonce] = JSON.parse(Buffer.from(subject, "hex").toString()) as [string, string];
  const register = new Register(folder);
  const grant = register.grant.read();
  if (grant?.nonce !== nonce) return;
  const until = Date.parse(grant.until);
  // By the time since boot as well, so that setting the clock back gains nothing.
  const lastUptime = uptime() + (until - Date.now()) / 1000;
  const isOver = (): boolean => Date.now() >= until || uptime() >= lastUptime;
  const isGranted = (): boolean => register.grant.read()?.nonce === nonce;
  let isStopped = false;
  process.on("SIGTERM", () => {
    isStopped = true;
  });

  const sessions = new Sessions(register, grant);
  const server = createServer({ pauseOnConnect: true }, (socket) => {
    // A machine that is out of processes or memory loses this connection, and keeps the others.
    unless(SHORTAGES, () => !isOver() && isGranted() && sessions.serve(socket));
    socket.destroy();
  }).on("error", () => {});
  const self = { nonce, process: identify(process.pid) as ProcessIdentity };
  try {
    await once(server.listen(grant.listen.port, grant.listen.host), "listening");
  } catch (error) {
    register.put(register.warden, { ...self, problem: messageOf(error) });
    return;
  }
  const address = formatAddress({ host: grant.listen.host, port: (server.address() as AddressInfo).port });
  register.note({ actor: "operator", outcome: "opened", detail: describeOpening({ ...grant, address }) });
  register.put(register.warden, { ...self, address });

  while (!isStopped && !isOver() && isGranted()) await sleep(LOOK_EVERY_MS);
  server.close();
  const ended = `connections ended: ${sessions.end()}`;
  const reason: Happening = isOver()
    ? { actor: "host", outcome: "expired", detail: ended }
    : { actor: "host", outcome: "closed", detail: `its process was stopped; ${ended}` };
  if (isGranted()) register.withdraw(register.grant, reason);
}
