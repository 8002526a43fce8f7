// The [update] table of hostler.toml.
import * as z from "zod";
import { parseWindow, type UpdateSettings } from "../update/settings.js";
import { parsePublicKey } from "../wire/minisign.js";
import { duration, parsed, table } from "./config-fields.js";

function httpsUrl(text: string): URL | undefined {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  return url?.protocol === "https:" && !url.username && !url.password ? url : undefined;
}

const origin = parsed((text) => {
  const url = httpsUrl(text);
  return url && url.href === `${url.origin}/` ? url.origin : undefined;
}, 'must be an HTTPS URL without a path, such as "https://releases.example.com"');

export function updateTable(path: z.ZodType<string>): z.ZodType<UpdateSettings> {
  return table({
    key: parsed(parsePublicKey, "must be the minisign public key that signs releases"),
    origin: origin.optional(),
    url: parsed(httpsUrl, "must be an HTTPS URL, with no password in it").optional(),
    ca_file: path.optional(),
    window: parsed(parseWindow, 'must be two times of day, such as "02:00-04:00"').optional(),
    health_window: duration(1000, 1).default(30_000),
    health_timeout: duration(1000, 1).default(20_000),
  }).transform(({ key, url, origin = url?.origin, window, ...written }, context) => {
    if (origin && origin === (url?.origin ?? origin)) {
      const { ca_file: caFile, health_window: healthWindowMs, health_timeout: healthTimeoutMs } = written;
      return { key, origin, url: url?.href, caFile, window, healthWindowMs, healthTimeoutMs };
    }
    const [name, message] = url
      ? ["url", `must be on the origin, ${origin}`]
      : ["origin", "is missing; set it, or url"];
    context.addIssue({ code: "custom", path: [name], message });
    return z.NEVER;
  });
}
