import { describe, expect, test } from "vitest";
import { formatFile, parseModel, withNeeds } from "../../src/drivers/compose/model.js";
import type { Place } from "../../src/drivers/compose/paths.js";
import { seal } from "../../src/drivers/compose/seal.js";

const LINKS: Record<string, string> = { "/t/copy/out": "/mnt/media", "/t/copy/back": "/srv/app/data" };
const DATA = ["/t/copy/data", "/t/copy/key", "/t/own", "/mnt/media", "/srv/shared", "/srv/app/data", "/srv/apple"];

function survey(given: string): Place {
  const path = LINKS[given] ?? given;
  return { path, is: path.endsWith(".sock") ? "channel" : DATA.includes(path) ? "data" : "missing" };
}

async function sealed(config: string) {
  const model = await parseModel(config, "/t/copy");
  const names = model.services.map(({ name }) => name);
  const { file, folders } = seal({
    ...{ model, started: withNeeds(model, names), directory: "/srv/app", engine: "docker", survey },
    ...{ copies: [{ live: "/srv/app", copy: "/t/copy" }], own: { db: "/t/own" }, scratch: "/t/s" },
    built: { web: "app-web" },
  });
  return { model, folders, ...JSON.parse(formatFile(file)) };
}

describe.each([
  {
    generation: 1,
    head: "version: '2.4'",
    mount: (source: string, mode: string) => `'${source}:/m:${mode}'`,
    ports: "['127.0.0.1:8080:80/tcp', '53/udp', {published: 27015, target: 27016, protocol: udp}]",
    from: "service:db:rw",
  },
  {
    generation: 2,
    head: "name: app",
    mount: (source: string, mode: string) => {
      const type = source.startsWith("/") ? "bind" : "volume";
      return JSON.stringify({ type, source: source.split("$").join("$$"), target: "/m", read_only: mode === "ro" });
    },
    ports: `[{host_ip: 127.0.0.1, published: "8080", target: 80, protocol: tcp}, {target: 53, protocol: udp},
      {published: "27015", target: 27016, protocol: udp}]`,
    from: "db",
  },
])("the output of compose $generation", ({ head, mount, ports, from }) => {
  test.each([
    ["/t/copy/data", "rw", "/t/copy/data:/m:rw,z"],
    ["/srv/app/data", "ro", "/t/copy/data:/m:ro,z"],
    ["/t/copy/back", "rw", "/t/copy/data:/m:rw,z"],
    ["/t/copy/out", "rw", "/mnt/media:/m:ro"],
    ["/srv/apple", "rw", "/srv/apple:/m:ro"],
    ["/t/shared", "rw", "/srv/shared:/m:ro"],
    ["/run/docker.sock", "ro", undefined],
    ["db", "rw", "/t/own:/m:rw,z"],
    ["bulk", "rw", "/mnt/media:/m:ro"],
    ["nfs", "rw", "/t/s/blank/volumes/nfs:/m:rw,z", "/t/s/blank/volumes/nfs"],
    ["/gone", "rw", "/t/s/blank/binds/gone:/m:rw,z", "/t/s/blank/binds/gone"],
    ["/srv/app/a$$b", "rw", "/t/copy/a$$$$b:/m:rw,z", "/t/copy/a$$b"],
  ])("mounts %s (%s) as %s", async (source, mode, expected, made = undefined) => {
    const { services, folders, volumes } = await sealed(`${head}
services: {a: {volumes: [${mount(source, mode)}]}}
volumes:
  db: {name: fixed, external: true}
  bulk: {driver_opts: {type: none, o: bind, device: /mnt/media}}
  nfs: {driver_opts: {type: nfs, device: ":/x"}}`);
    expect([services.a.volumes[0], folders[0], volumes]).toEqual([expected, made, undefined]);
  });

  test("keeps only what acts inside the stack", async () => {
    const { model, services, networks, secrets, name } = await sealed(`${head}
services:
  agent: {image: a, network_mode: host, hostname: h, depends_on: {probe: {condition: service_started}}}
  db:
    image: postgres
    container_name: app-db
    environment: {PASSWORD: pa$$word, HASH: 12e45}
    networks: {edge: {aliases: [sql], ipv4_address: 192.0.2.9}}
  probe: {image: p, network_mode: host, pid: host, ipc: host, privileged: true, devices: [/dev/sda], use_api_socket: true}
  web:
    build: {context: /t/copy}
    pull_policy: always
    restart: always
    ports: ${ports}
    labels: {traefik.http.routers.web.rule: x}
    logging: {driver: syslog}
    cap_add: [SYS_ADMIN, CHOWN]
    security_opt: ["seccomp:unconfined", "no-new-privileges:true"]
    volumes_from: ["${from}", "container:other:rw"]
    network_mode: container:app-db
    deploy: {restart_policy: {condition: any}, resources: {limits: {memory: 1G}, reservations: {devices: [{count: 1}]}}}
networks: {edge: {name: proxy, external: true}, default: {ipam: {config: [{subnet: 192.0.2.0/24}]}}}
secrets: {key: {name: app_key, file: /srv/app/key}}`);
    const each = { restart: "no", labels: { "traefik.enable": "false" }, volumes: [] };
    expect(services).toEqual({
      agent: { ...each, image: "a", network_mode: "service:probe", depends_on: { probe: expect.anything() } },
      probe: { ...each, image: "p", networks: { default: { aliases: ["agent"] } } },
      db: {
        ...{ ...each, image: "postgres", environment: { PASSWORD: "pa$$word", HASH: "12e45" } },
        networks: { edge: { aliases: ["sql", "app-db"] } },
      },
      web: {
        ...{ ...each, image: "app-web", network_mode: "service:db", volumes_from: [from] },
        ...{ cap_add: ["CHOWN"], security_opt: ["no-new-privileges:true"] },
        deploy: { resources: { limits: { memory: "1G" } } },
      },
    });
    const closed = { internal: true, driver_opts: { "com.docker.network.bridge.inhibit_ipv4": "true" } };
    expect([networks, secrets]).toEqual([{ default: closed, edge: closed }, { key: { file: "/t/copy/key" } }]);
    expect(name).toBeUndefined();
    expect(model.services.at(-1).published).toEqual([
      { host: 8080, container: 80, protocol: "tcp" },
      { host: 27015, container: 27016, protocol: "udp" },
    ]);
  });
});

test("any text survives being written and read", async () => {
  const pieces = ["$", "$$", "{A}", '"', "\\", "\n", " ", "#", ":", "é", "😀", "\x85", "\u2028", "\x7f", "1e3", "no"];
  let seed = 6;
  const next = () => {
    seed = (seed * 48271) % 2147483647;
    return pieces[seed % pieces.length];
  };
  const command = Array.from({ length: 300 }, (_, index) => Array.from({ length: index % 7 }, next).join(""));
  const model = await parseModel(formatFile({ services: { a: { command } } }), "/");
  expect(model.services[0]?.written).toEqual({ command });
  for (const text of ["", "a: [", "usage: wrapper"]) await expect(parseModel(text, "/")).rejects.toThrow("no services");
});
