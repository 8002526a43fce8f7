// An `[[instance]]` table as it is written.
import * as z from "zod";
import { signalNumber } from "../wire/commands.js";
import { limits } from "../wire/limits.js";
import { RESERVED_INSTANCE_IDS } from "../wire/names.js";
import { formatPolicy, type Port, parsePolicy, parsePorts } from "../wire/network.js";
import { backups, health, volume } from "./backup-table.js";
import {
  anyText,
  cron,
  duration,
  flag,
  listOf,
  megabytes,
  parsed,
  port,
  slug,
  table,
  text,
  texts,
  whole,
} from "./config-fields.js";

const word = z.union([anyText, z.number().transform(String), z.boolean().transform(String)], "must be text in quotes");

const signal = parsed((written) => {
  const name = written.toUpperCase().replace(/^(SIG)?/, "SIG");
  return signalNumber(name) ? name : undefined;
}, "must be a signal's name");

const listening = parsed((written) => {
  const [only, ...others] = /^\d+(\/\w+)?$/.test(written) ? parsePorts(written) : [];
  return only && others.length === 0 ? { number: only.guestPort, protocol: only.protocol } : undefined;
}, 'must be a port, such as 25565 or "8303/udp"');

const PORT_ADVICE = 'must be a port, such as "28015:28115/udp"';
const portRange = parsed(parsePorts, PORT_ADVICE);

/** A range of a few letters makes many ports, so reading stops at the limit. */
const ports = listOf(z.union([z.string(), z.number()], PORT_ADVICE)).transform((entries, context) => {
  const all: Port[] = [];
  for (const [index, entry] of entries.entries()) {
    const { data = [], error } = portRange.safeParse(entry);
    const isTooLong = all.push(...data) > limits.publishedPorts;
    if (!error && !isTooLong) continue;
    const message = error?.issues[0]?.message ?? `holds more than ${limits.publishedPorts} ports`;
    context.addIssue({ code: "custom", path: error ? [index] : [], message });
    return z.NEVER;
  }
  return all;
});

const scheduleEntry = table({
  cron: cron.optional(),
  every: duration(1000).optional(),
  restart: z.literal(true, "must be true").optional(),
  console: text.optional(),
  rcon: text.optional(),
})
  .refine((entry) => "cron" in entry !== "every" in entry, "needs either cron or every")
  .refine(
    (entry) => ["restart", "console", "rcon"].filter((key) => key in entry).length === 1,
    "needs one of restart, console and rcon",
  );

export const instanceTable = table({
  id: slug.refine(
    (id) => !RESERVED_INSTANCE_IDS.includes(id),
    `is reserved; no instance can be called ${RESERVED_INSTANCE_IDS.join(" or ")}`,
  ),
  game: anyText.default(""),
  label: anyText.default(""),
  root: text.optional(),
  state: z.enum(["running", "stopped"], 'must be "running" or "stopped"').optional(),

  executable: text.optional(),
  image: text.optional(),
  docker_compose: table({
    file: text.optional(),
    project: text.optional(),
    service: text.optional(),
    command: texts.optional(),
  }).optional(),
  driver: z
    .enum(["process", "compose", "container", "vm", "proxmox"], "must be process, compose, container, vm or proxmox")
    .optional(),
  vmid: whole(100, 999_999_999).optional(),
  args: listOf(word).optional(),
  working_dir: text.optional(),
  user: z.union([text, whole(0, 2 ** 32 - 2).transform(String)], "must be a name in quotes, or a number").optional(),
  env: z.record(z.string().regex(/^[^=\0]+$/), word, "must be a table of variables").optional(),
  tty: flag.optional(),
  memory: megabytes.optional(),
  cpus: z.number("must be a number").min(0.01, "must be at least 0.01").optional(),
  pids_limit: whole(4, 1_000_000).optional(),
  disk: megabytes.optional(),
  volumes: listOf(volume).optional(),
  network: parsed((written) => formatPolicy(parsePolicy(written)), "must be text in quotes").optional(),
  ports: ports.optional(),

  rcon: table({
    kind: z.enum(["source", "webrcon"], 'must be "source" or "webrcon"').optional(),
    port: port.optional(),
    password: text,
  }).optional(),
  query_port: port.optional(),
  ready: table({
    line: texts.optional(),
    log_file: text.optional(),
    port: listening.optional(),
    a2s: flag.optional(),
  }).optional(),
  stop: table({
    rcon: texts.optional(),
    console: texts.optional(),
    signal: signal.optional(),
    timeout: duration(0).optional(),
  }).optional(),
  restart: z.enum(["on-failure", "always", "never"], 'must be "on-failure", "always" or "never"').default("on-failure"),
  restart_delay: duration(10).default(1000),
  restart_limit: whole(0, 1_000_000).default(5),
  sleep_after: duration(0).optional(),
  schedule: listOf(scheduleEntry).default([]),
  backup: backups.default([]),
  health: health.optional(),
  golden: text.optional(),
  guest_api: flag.optional(),
  bootstrap: z.record(z.string(), z.unknown(), "must be a table").optional(),
  steam: table({
    app_id: whole(1, 2 ** 32 - 1).optional(),
    branch: text.regex(/^\w[\w.-]*$/, "must be a branch's name").optional(),
    branch_password: text.optional(),
    platform: z.enum(["linux", "windows"], 'must be "linux" or "windows"').optional(),
    validate: flag.default(false),
  }).optional(),
});

export type InstanceTable = z.output<typeof instanceTable>;
