// [tunnel] and [break_glass] in hostler.toml.
import { isIP } from "node:net";
import type * as z from "zod";
import type { TunnelSettings } from "../host/tunnel.js";
import type { Address } from "../wire/address.js";
import { requireTunnelToken } from "../wire/tunnel.js";
import { parsed, table, whole } from "./config-fields.js";

/** The first that cloudflared tries when it is not told one. */
const METRICS_PORT = 20_241;

export function tunnelTable(path: z.ZodType<string>): z.ZodType<TunnelSettings> {
  return table({
    token: parsed(requireTunnelToken, "must be text in quotes").optional(),
    token_file: path.optional(),
    metrics_port: whole(1024, 0xffff).default(METRICS_PORT),
  })
    .refine(({ token, token_file }) => !(token && token_file), { error: "takes token or token_file, not both" })
    .transform(({ token, token_file: tokenFile, metrics_port: metricsPort }) => ({ token, tokenFile, metricsPort }));
}

export function breakGlassTable(address: z.ZodType<Address>): z.ZodType<{ listen: Address }> {
  const numeric = address.refine(({ host }) => isIP(host) > 0, 'must have an IP address, as in "127.0.0.1:2222"');
  return table({ listen: numeric.default({ host: "127.0.0.1", port: 2222 }) }).prefault({});
}
