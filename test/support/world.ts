// A host between "the internet" and "the LAN". All three are network namespaces of our own, with no route out.
import { execFileSync, spawn } from "node:child_process";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { closeSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { request } from "node:http";
import { createServer, isIPv6, Socket } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { afterAll, beforeAll } from "vitest";
import { inNetwork } from "../../src/linux/network-namespace.js";
import { AF_INET, AF_INET6, occupyPort, SOCK_DGRAM, SOCK_STREAM, socket } from "../../src/linux/sockets.js";
import { UserNamespace } from "../../src/linux/user-namespace.js";

export const INTERNET = { host: "203.0.113.2", web: "203.0.113.10", other: "203.0.113.11", v6: "2001:db8::10" };
export const LAN = { host: "192.168.50.2", nas: "192.168.50.10", linkLocal: "169.254.77.10", v6: "fd00:50::10" };
/** Every test host answers here, on TCP and UDP, with the address that it saw the caller at. */
export const WHO = 7000;

const NAMES = {
  "example.test": INTERNET.web,
  "other.test": INTERNET.other,
  "rebind.example.test": LAN.nas,
};

export class TestHost {
  namespace;
  #closers = [];

  /** Goes before a command, to run it here. */
  get enter() {
    return ["nsenter", `--net=/proc/${process.pid}/fd/${this.namespace}`];
  }

  sh(script) {
    return execFileSync(this.enter[0], [...this.enter.slice(1), "sh", "-ec", script], { encoding: "utf8" });
  }

  connect(host, port, options = {}) {
    const fd = inNetwork(this.namespace, () => socket(isIPv6(host) ? AF_INET6 : AF_INET, SOCK_STREAM | 0o2000000, 0));
    return new Socket({ fd, manualStart: true, ...options }).connect({ host, port });
  }

  /** What a server says until it hangs up, or the code of the error. */
  ask(host, port, text = "") {
    const connection = this.connect(host, port, { signal: AbortSignal.timeout(60_000) });
    connection.write(text);
    return buffer(connection).then(String, (error) => error.code);
  }

  async udpSocket(port = 0) {
    const fd = inNetwork(this.namespace, () => socket(AF_INET, SOCK_DGRAM | 0o2000000, 0));
    if (port) occupyPort(fd, 0, port, false);
    const udp = createSocket("udp4").bind({ fd });
    this.#closers.push(() => udp.close());
    return udp;
  }

  /** Sends one datagram, and never a second. */
  async askUdp(host, port, text, udp = undefined, ms = 60_000) {
    const sender = udp ?? (await this.udpSocket());
    sender.send(text, port, host);
    return once(sender, "message", { signal: AbortSignal.timeout(ms) }).then(
      ([data]) => `${data}`,
      () => "silence",
    );
  }

  async http(url, { body, ...options } = {}) {
    const { hostname, port } = new URL(url);
    const call = request(url, { createConnection: () => this.connect(hostname, Number(port)), ...options }).end(body);
    const [response] = await once(call, "response");
    return { status: response.statusCode, headers: response.headers, body: `${await buffer(response)}` };
  }

  serve(port, handler) {
    const server = createServer({ allowHalfOpen: true }, (connection) => handler(connection.on("error", () => {})));
    inNetwork(this.namespace, () => server.listen({ port, backlog: 4096 }));
    this.#closers.push(() => server.close());
    return server;
  }

  async sayWho() {
    this.serve(WHO, (connection) => connection.resume().end(connection.remoteAddress.replace("::ffff:", "")));
    const udp = await this.udpSocket(WHO);
    udp.on("message", (_, { address, port }) => udp.send(address, port, address));
  }

  close() {
    for (const close of this.#closers) close();
    closeSync(this.namespace);
  }
}

export class World {
  host = new TestHost();
  internet = new TestHost();
  lan = new TestHost();
  folder = mkdtempSync(join(tmpdir(), "hostler-world-"));
  #dns;

  /** Goes before the agent's command. The host's resolver is on its loopback, as systemd-resolved is. */
  get enter() {
    // The other mounts stay shared with the suite's, where harm to them is noticed.
    const script =
      'mount --make-slave "$(stat -Lc %m /etc/resolv.conf)"; mount --bind "$1" /etc/resolv.conf; shift; exec "$@"';
    return [
      ...this.host.enter,
      "unshare",
      "--mount",
      "--propagation=unchanged",
      "sh",
      "-ec",
      script,
      "sh",
      join(this.folder, "resolv.conf"),
    ];
  }

  async build() {
    const { host, internet, lan } = this;
    for (const each of [host, internet, lan]) each.namespace = await new UserNamespace().createNetwork();
    const path = ({ namespace }) => `/proc/${process.pid}/fd/${namespace}`;
    host.sh(`ip link set lo up
      ip link add wan type veth peer eth netns ${path(internet)}; ip link add lan type veth peer eth netns ${path(lan)}
      ip addr add ${INTERNET.host}/24 dev wan; ip addr add 2001:db8::2/64 dev wan nodad; ip link set wan up
      ip addr add ${LAN.host}/24 dev lan; ip addr add fd00:50::2/64 dev lan nodad; ip link set lan up
      ip route add ${LAN.linkLocal} dev lan`);
    internet.sh(`for a in ${INTERNET.web} ${INTERNET.other}; do ip addr add $a/24 dev eth; done
      ip addr add ${INTERNET.v6}/64 dev eth nodad; ip link set eth up; ip link set lo up`);
    lan.sh(`ip addr add ${LAN.nas}/24 dev eth; ip addr add ${LAN.linkLocal}/32 dev eth
      ip addr add ${LAN.v6}/64 dev eth nodad; ip link set eth up; ip link set lo up; ip route add default via ${LAN.host}`);
    for (const each of [host, internet, lan]) await each.sayWho();

    writeFileSync(join(this.folder, "resolv.conf"), "nameserver 127.0.0.53\n");
    const names = Object.entries(NAMES).map(([name, address]) => `--address=/${name}/${address}`);
    const options = "-d -C /dev/null -R -h -z -q -a 127.0.0.53 --local=/test/".split(" ");
    this.#dns = spawn(host.enter[0], [...host.enter.slice(1), "dnsmasq", ...options, ...names]);
    this.dnsLog = "";
    this.#dns.stderr.on("data", (text) => {
      this.dnsLog += text;
    });
    await once(this.#dns.stderr, "data");
    return this;
  }

  close() {
    this.#dns.kill();
    for (const each of [this.host, this.internet, this.lan]) each.close();
    rmSync(this.folder, { recursive: true });
  }
}

export function sharedWorld() {
  const world = new World();
  beforeAll(async () => void (await world.build()));
  afterAll(() => world.close());
  return world;
}
