import { dirname, resolve } from "node:path";
import * as z from "zod";
import { ACCESS_LEVELS } from "../core/authority/policy.js";
import type { Desired } from "../core/desired/step.js";
import { LEAST_BUFFER_MB } from "../core/memory-budget.js";
import { parseAddress } from "../wire/address.js";
import { HostlerError } from "../wire/errors.js";
import { isPrivate, parseCidr } from "../wire/ipv4.js";
import { formatBytes, limits, MiB } from "../wire/limits.js";
import { parsePublicKey } from "../wire/minisign.js";
import { LICENSE } from "../wire/names.js";
import { RIGHTS } from "../wire/rights.js";
import { type Complain, parsed, port, table, text, whole } from "./config-fields.js";
import { breakGlassTable, tunnelTable } from "./host-tables.js";
import { instanceSpec } from "./instance-spec.js";
import { instanceTable } from "./instance-table.js";
import { proxmoxSpec, proxmoxTable } from "./proxmox-tables.js";
import { storageTable, targetSpec } from "./storage-table.js";
import { checkToml, readToml } from "./toml-file.js";
import { updateTable } from "./update-table.js";

const address = parsed(parseAddress, 'must be HOST:PORT, such as "127.0.0.1:50051"');

const subnet = parsed((value) => {
  const block = parseCidr(value);
  const usable = block && isPrivate(block) && [10, 100, 172, 192].includes(block.base >>> 24);
  return usable && block.bits >= 16 && block.bits <= 22 ? block : undefined;
}, 'must be a private range from /16 to /22, such as "10.11.0.0/18"');

const origin = parsed((value) => {
  const url = URL.canParse(value) ? new URL(value) : undefined;
  return url && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/` ? url.origin : undefined;
}, 'must be a URL without a path, such as "https://preview.example.com"');

const brokerUrl = text.regex(
  /^((nats|tls):\/\/)?[^\s/@]+\/?$/,
  'must be like "nats://HOST:4222" or "tls://HOST:4222", with no password in it',
);

/** A list of tables, each with an id of its own. */
function declared<Written, Spec extends { id: string }>(
  name: string,
  [most, things]: [number, string],
  schema: z.ZodType<Written>,
  interpret: (written: Written, complain: Complain) => Spec,
): z.ZodType<Spec[]> {
  const entry = schema.transform((written, context) =>
    interpret(written, (key, message) => context.addIssue({ code: "custom", path: key.split("."), message })),
  );
  return z
    .array(entry, `must be written [[${name}]], with two brackets`)
    .max(most, `is too long: a host can have at most ${most} ${things}`)
    .superRefine((specs, context) => {
      const seen = new Set<string>();
      for (const [index, { id }] of specs.entries()) {
        const message = `is that of an earlier ${name}; give each its own`;
        if (seen.has(id)) context.addIssue({ code: "custom", path: [index, "id"], message });
        seen.add(id);
      }
    });
}

/** `ownFolder` is absent for text that comes from another machine. */
export function schemaFor(ownFolder: string | undefined) {
  const folder = ownFolder ?? "/";
  const path = text.transform((value) => resolve(folder, value));
  /** A bare name is looked up on PATH. */
  const program = text.transform((value) => (value.includes("/") ? resolve(folder, value) : value));
  return z.strictObject({
    agent: z
      .strictObject({
        license_id: text.regex(LICENSE, 'must be up to 128 letters, digits, "_" and "-"').optional(),
        nats_url: brokerUrl.optional(),
        nats_password: text.optional(),
        heartbeat_seconds: whole(1, 86_400).default(60),
        operator_key: parsed(parsePublicKey, "must be a minisign public key").optional(),
        remote_access: z.enum(ACCESS_LEVELS, "must be observe, operate or full").optional(),
        remote_rights: z.array(z.enum(RIGHTS, `must be one of ${RIGHTS.join(", ")}`), "must be a list").default([]),
        reconcile_seconds: whole(1, 3600).default(10),
        buffer_mb: whole(LEAST_BUFFER_MB, 2 ** 20).default(limits.bufferBytes / MiB),
        guest_api_listen: address.optional(),
        listen: address.optional(),
        metrics_listen: address.optional(),
        tls_cert: path.optional(),
        tls_key: path.optional(),
        tls_client_ca: path.optional(),
        log_level: z.enum(["debug", "info", "warn", "error"], "must be debug, info, warn or error").default("info"),
      })
      .refine(
        ({ tls_cert, tls_key, tls_client_ca }) => (tls_cert && tls_key) || !(tls_cert || tls_key || tls_client_ca),
        {
          error: "needs both tls_cert and tls_key for TLS",
        },
      )
      .refine(({ license_id, nats_url }) => license_id || !nats_url, { path: ["nats_url"], error: "needs license_id" })
      .refine(({ nats_password, nats_url }) => nats_url || !nats_password, {
        path: ["nats_password"],
        error: "needs nats_url",
      })
      .prefault({}),
    sandbox: z
      .strictObject({
        driver: z.enum(["container", "vm"], 'must be "container" or "vm"').default("container"),
        pool: whole(0, 256).default(4),
        max_count: whole(1, 100_000).default(1000),
        memory_overcommit: z.number("must be a number").positive("must be above 0").default(8),
        oci_runtime: program.optional(),
        guest_node: program.optional(),
      })
      .prefault({}),
    vm: z
      .strictObject({
        kernel: path.optional(),
        modules: path.optional(),
        kvm: z.boolean("must be true or false").default(true),
      })
      .prefault({}),
    network: z
      .strictObject({ subnet: subnet.optional(), preview_listen: address.optional(), preview_url: origin.optional() })
      .prefault({}),
    e2b: table({
      domain: text
        .regex(
          /^[a-z0-9-]+(\.[a-z0-9-]+)*(:\d{1,5})?$/,
          'must be a name such as "sandboxes.example.com", with a port if need be',
        )
        .optional(),
    }).prefault({}),
    tunnel: tunnelTable(path).optional(),
    break_glass: breakGlassTable(address),
    sleep: z.strictObject({ min_free_memory_mb: whole(0, 2 ** 31).optional() }).prefault({}),
    games: table({
      steamcmd: program.default("steamcmd"),
      oxide: text.transform((value) => (/^https?:\/\//.test(value) ? value : resolve(folder, value))).optional(),
    }).prefault({}),
    update: updateTable(path).optional(),
    proxmox: proxmoxTable(path).optional(),
    probe: z
      .array(table({ name: text, host: text, port }), "must be written [[probe]], with two brackets")
      .max(64, "may be given 64 times at most")
      .default([]),
    generation: whole(0, Number.MAX_SAFE_INTEGER).optional(),
    storage: declared("storage", [limits.storageTargets, "storage targets"], storageTable, (written, complain) =>
      targetSpec(written, ownFolder, complain),
    ).default([]),
    instance: declared("instance", [limits.instances, "instances"], instanceTable, (written, complain) =>
      (written.driver === "proxmox" ? proxmoxSpec : instanceSpec)(written, folder, complain),
    ).default([]),
    images: z.strictObject({ insecure_registries: z.array(text, "must be a list").default([]) }).prefault({}),
  });
}

export type Config = z.output<ReturnType<typeof schemaFor>>;

/** Relative paths in the file start at its own folder. Unless `required`, a missing file means the defaults. */
export function loadConfig(file: string, required: boolean): Config {
  return readToml(file, schemaFor(dirname(resolve(file))), required);
}

export function desiredIn({ generation, instance, storage }: Config): Desired {
  return { generation, instances: instance, storage };
}

/** Text in the configuration's format, of which only instances and storage count. `file` is absent if it is not of this host. */
export function parseDesired(text: string, file: string | undefined): Desired {
  if (Buffer.byteLength(text) > limits.configurationBytes)
    throw new HostlerError("limit_exceeded", `desired state has at most ${formatBytes(limits.configurationBytes)}`);
  return desiredIn(checkToml(file ?? "desired state", text, schemaFor(file && dirname(file))));
}
