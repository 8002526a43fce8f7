import { dirname, resolve } from "node:path";
import * as z from "zod";
import { isPrivate, parseCidr } from "../wire/ipv4.js";
import { readToml } from "./toml-file.js";

function whole(least: number, most: number): z.ZodNumber {
  const error = `must be a whole number from ${least} to ${most}`;
  return z.number({ error }).int({ error }).min(least, { error }).max(most, { error });
}

const text = z.string({ error: "must be text in quotes" }).min(1, "must not be empty");

const address = text.transform((value, context) => {
  const [, bracketed, plain, port] = /^(?:\[(.+)\]|([^:]*)):(\d{1,5})$/.exec(value) ?? [];
  if (port && Number(port) <= 0xffff) return { host: bracketed ?? (plain || "0.0.0.0"), port: Number(port) };
  context.addIssue({ code: "custom", message: 'must be HOST:PORT, such as "127.0.0.1:50051"' });
  return z.NEVER;
});

const subnet = text.transform((value, context) => {
  const block = parseCidr(value);
  const reserved = block && [0, 127, 169].includes(block.base >>> 24);
  if (block && block.bits >= 16 && block.bits <= 22 && isPrivate(block) && !reserved && block.base < 224 * 2 ** 24)
    return block;
  context.addIssue({ code: "custom", message: 'must be a private range from /16 to /22, such as "10.11.0.0/18"' });
  return z.NEVER;
});

const origin = text.transform((value, context) => {
  const url = URL.canParse(value) ? new URL(value) : undefined;
  if (url && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/`) return url.origin;
  context.addIssue({ code: "custom", message: 'must be a URL without a path, such as "https://preview.example.com"' });
  return z.NEVER;
});

function schemaFor(folder: string) {
  const path = text.transform((value) => resolve(folder, value));
  /** A bare name is looked up on PATH. */
  const program = text.transform((value) => (value.includes("/") ? resolve(folder, value) : value));
  return z.strictObject({
    agent: z
      .strictObject({
        listen: address.optional(),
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
    sleep: z.strictObject({ min_free_memory_mb: whole(0, 2 ** 31).optional() }).prefault({}),
    images: z.strictObject({ insecure_registries: z.array(text, "must be a list").default([]) }).prefault({}),
  });
}

export type Config = z.output<ReturnType<typeof schemaFor>>;

/** Relative paths in the file start at its own folder. Unless `required`, a missing file means the defaults. */
export function loadConfig(file: string, required: boolean): Config {
  return readToml(file, schemaFor(dirname(resolve(file))), required);
}
