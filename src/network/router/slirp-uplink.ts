// The unprivileged way out: slirp4netns turns packets into ordinary sockets of the host.
import type { ChildProcess } from "node:child_process";
import { once } from "node:events";
import { closeSync, rmSync } from "node:fs";
import { join } from "node:path";
import type { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import type { Interfaces } from "../../linux/interfaces.js";
import { withPrivateMounts } from "../../linux/private-mounts.js";
import { connectUnix } from "../../linux/socket-path.js";
import { locate, startTool, tailOf, toolFailure } from "../../linux/tool.js";
import { within } from "../../wire/deadline.js";
import { HostlerError } from "../../wire/errors.js";
import { formatAddress, formatCidr } from "../../wire/ipv4.js";
import { formatPort } from "../../wire/network.js";
import type { AddressPlan } from "../address-plan.js";
import { NAMESPACE_FD } from "../protocol.js";
import type { Reservation } from "./host.js";
import type { Publisher, Withdraw } from "./ports.js";
import { RELAY_PORTS, type Rules, SLIRP_UPLINK } from "./rules.js";

const API_SOCKET = "slirp.sock";
const [READY_FD, EXIT_FD] = [4, 5];
const ANSWER_MS = 20_000;
const PURPOSE = "connect workloads to the host's network";

/** From inside its sandbox, slirp4netns cannot. */
export function removeSlirpSocket(directory: string): void {
  rmSync(join(directory, API_SOCKET), { force: true });
}

/** Call it in the host's network. It leaves when we do. */
export function startSlirp(directory: string, plan: AddressPlan, namespace = NAMESPACE_FD): ChildProcess {
  removeSlirpSocket(directory);
  // No --disable-host-loopback: it drops UDP replies to local clients, and the router's rules do its job.
  const argv = [
    locate("slirp4netns", PURPOSE),
    "--enable-sandbox",
    "--enable-seccomp",
    "--disable-dns",
    `--cidr=${formatCidr(plan.slirpNetwork)}`,
    `--api-socket=${API_SOCKET}`,
    `--ready-fd=${READY_FD}`,
    `--exit-fd=${EXIT_FD}`,
    "--netns-type=path",
    `/proc/self/fd/${NAMESPACE_FD}`,
    SLIRP_UPLINK,
  ];
  // Its sandbox makes only the root mount private before it unmounts everything, which would unmount the host's too.
  return startTool(withPrivateMounts(argv), ["ignore", "ignore", "pipe", namespace, "pipe", "pipe"], {
    purpose: PURPOSE,
    cwd: directory,
  });
}

export async function slirpReady(slirp: ChildProcess): Promise<void> {
  const stderr = tailOf(slirp.stderr);
  const ready = Promise.race([once(slirp.stdio[READY_FD] as Readable, "data").then(() => true), once(slirp, "close")]);
  if ((await within({ ms: ANSWER_MS, waitingFor: "slirp4netns" }, ready)) !== true) {
    throw toolFailure(PURPOSE, slirp.exitCode ?? -1, stderr());
  }
}

export class SlirpUplink implements Publisher {
  readonly #relayed = new Set<number>();
  #lastRelay = 0;

  constructor(
    private readonly directory: string,
    private readonly plan: AddressPlan,
    private readonly rules: Rules,
  ) {}

  /** Sets up the router's end, once `slirp` is ready. Returns the way out. */
  async connect(slirp: ChildProcess, router: Interfaces): Promise<{ link: number; gateway: number }> {
    await slirpReady(slirp);
    const link = router.bringUp(SLIRP_UPLINK);
    router.addAddress(link, this.plan.slirpRouter);
    return { link, gateway: this.plan.slirpHost };
  }

  /** slirp4netns knows only the router, so each port gets one of the router's own to go through. */
  async publish({ port, fd }: Reservation, target: number): Promise<Withdraw> {
    // It has to take the port itself.
    closeSync(fd);
    const relay = this.#freeRelayPort();
    const { id } = await this.#call("add_hostfwd", {
      proto: port.protocol,
      host_addr: port.address,
      host_port: port.hostPort,
      guest_addr: formatAddress(this.plan.slirpRouter.base),
      guest_port: relay,
    }).catch((cause: unknown) => {
      throw new HostlerError("conflict", `slirp4netns could not publish ${formatPort(port)}; try another port`, {
        cause,
      });
    });
    this.#relayed.add(relay);
    const stopRelaying = this.rules.relay(relay, target, port);
    return async () => {
      stopRelaying();
      this.#relayed.delete(relay);
      await this.#call("remove_hostfwd", { id });
    };
  }

  /** In turn, so that no remembered connection still leads from it to an earlier workload. */
  #freeRelayPort(): number {
    for (let tries = 0; tries < RELAY_PORTS.count; tries++) {
      const port = RELAY_PORTS.first + (this.#lastRelay++ % RELAY_PORTS.count);
      if (!this.#relayed.has(port)) return port;
    }
    throw new HostlerError("capacity_unavailable", `${RELAY_PORTS.count} ports are published; remove a workload`);
  }

  async #call(execute: string, parameters: object): Promise<{ id?: number }> {
    const socket = await connectUnix(join(this.directory, API_SOCKET));
    socket.end(JSON.stringify({ execute, arguments: parameters }));
    const answer = await within({ ms: ANSWER_MS, waitingFor: "slirp4netns" }, text(socket)).finally(() =>
      socket.destroy(),
    );
    const parsed = JSON.parse(answer) as { return?: { id?: number }; error?: { desc: string } };
    if (parsed.return) return parsed.return;
    throw new HostlerError("internal_error", `slirp4netns refused ${execute}: ${parsed.error?.desc}`);
  }
}
