// A `[[storage]]` table as it is written.
import { resolve } from "node:path";
import * as z from "zod";
import { SNAPSHOTS } from "../core/data/backup.js";
import { readTextFile } from "../linux/text-file.js";
import { type Credentials, TARGET_TYPES, type TargetRole, type TargetSpec } from "../storage/targets/target.js";
import { messageOf } from "../wire/errors.js";
import { isMountType, requireDurableId, requireLogin } from "../wire/mount-sources.js";
import { cadenceOf, ONE_CADENCE, policyFields, retentionOf } from "./backup-table.js";
import { anyText, type Complain, flag, slug, table, text, whole } from "./config-fields.js";

const RESERVED_IDS = [SNAPSHOTS, "none", "latest"];
const ROLES: Record<string, TargetRole> = {
  ...{ primary: "primary", backup: "backup", offsite: "offsite", "bulk-data": "bulk-data" },
  ...{ "vzdump-target": "backup", "pbs-offsite": "offsite" },
};

export const storageTable = table({
  id: slug.refine(
    (id) => !RESERVED_IDS.includes(id),
    `is reserved; no storage can be called ${RESERVED_IDS.join(", ")}`,
  ),
  type: z.enum(TARGET_TYPES, `must be one of ${TARGET_TYPES.join(", ")}`).default("local-dir"),
  label: anyText.default(""),
  path: text.optional(),
  durable_id: text.optional(),
  uuid: text.optional(),
  url: text.optional(),
  class: z.enum(["fast", "slow"], 'must be "fast" or "slow"').optional(),
  iops: whole(1, 2 ** 31).optional(),
  role: z.enum(Object.keys(ROLES), `must be one of ${Object.keys(ROLES).join(", ")}`).optional(),
  policy: table({ ...policyFields, default: flag.default(false), schedulable: flag.default(true) })
    .refine(...ONE_CADENCE)
    .prefault({}),
  state: z
    .enum(["attached", "disconnected", "decommissioned"], "must be attached, disconnected or decommissioned")
    .default("attached"),
  migrated_to: slug.optional(),
  host_key: text
    .regex(/^[\w@.-]+ [A-Za-z0-9+/=]+( .*)?$/, 'must be a public key, such as "ssh-ed25519 AAAA..."')
    .optional(),
  region: text.optional(),
  ca_file: text.optional(),
  creds: table({
    ...{ username: text.optional(), domain: text.optional(), access_key_id: text.optional() },
    ...{ password: text.optional(), password_file: text.optional() },
    ...{ private_key: text.optional(), private_key_file: text.optional() },
    ...{ secret_access_key: text.optional(), secret_access_key_file: text.optional() },
  }).prefault({}),
});

type Written = z.output<typeof storageTable>;

const CREDENTIALS_OF: Partial<Record<TargetSpec["type"], (keyof Credentials)[]>> = {
  cifs: ["username", "password", "domain"],
  pbs: ["username", "password"],
  sftp: ["privateKey"],
  s3: ["accessKeyId", "secretAccessKey"],
};

/** Relative paths start at `folder`. Without one, it comes from another machine, and no file of this one is read for it. */
export function targetSpec(written: Written, folder: string | undefined, complain: Complain): TargetSpec {
  const { id, type, label, creds, policy } = written;
  const attempt = <T>(key: string, work: () => T): T | undefined => {
    try {
      return work();
    } catch (error) {
      return void complain(key, `is wrong: ${messageOf(error)}`);
    }
  };
  const read = (key: string, file: string | undefined): string | undefined => {
    if (file && !folder) complain(key, "names a file of the host, which only its owner may; give the value itself");
    const content = file && folder ? attempt(key, () => readTextFile(resolve(folder, file))) : undefined;
    if (content?.trim() === "") complain(key, "names a file that is empty");
    return content;
  };
  const secret = (name: "password" | "private_key" | "secret_access_key"): string | undefined => {
    const fileKey = `${name}_file` as const;
    if (creds[name] && creds[fileKey]) complain(`creds.${fileKey}`, `cannot stand beside ${name}; keep one`);
    const lines = (creds[name] ?? read(`creds.${fileKey}`, creds[fileKey]))?.split("\n");
    // Spaces can be part of a password, but of no key.
    const kept = name === "password" ? lines?.filter((line) => line.trim()) : lines?.map((line) => line.trim());
    return kept?.join("\n").replace(/^\n+|\n+$/g, "");
  };
  const credentials = {
    ...{ username: creds.username, password: secret("password"), domain: creds.domain },
    ...{
      privateKey: secret("private_key"),
      accessKeyId: creds.access_key_id,
      secretAccessKey: secret("secret_access_key"),
    },
  };
  const given = (Object.keys(credentials) as (keyof Credentials)[]).filter((name) => credentials[name]);
  if (given.some((name) => !CREDENTIALS_OF[type]?.includes(name)))
    complain(
      "creds",
      type === "sftp"
        ? "can hold only a private key; the user goes in the URL"
        : `holds what ${type} storage has no use for`,
    );
  else if (type === "cifs" && given.length > 0)
    attempt("creds", () => requireLogin(JSON.parse(JSON.stringify(credentials))));

  const durableId = written.durable_id ?? written.uuid ?? written.url ?? "";
  const isRemote = type === "sftp" || type === "s3" || type === "pbs";
  if (type === "local-dir" && !written.path) complain("path", "is missing");
  if (isRemote && written.path) complain("path", `is not for ${type} storage; its folder goes in durable_id`);
  if (type !== "local-dir" && !durableId) complain("durable_id", `is missing; for ${type} it is ${FORMS[type][1]}`);
  else if (isMountType(type)) attempt("durable_id", () => requireDurableId(type, durableId));
  else if (type !== "local-dir" && !FORMS[type][0].test(durableId))
    complain("durable_id", `must be like ${FORMS[type][1]}, with no password in it`);

  return {
    ...{ id, type, label, path: written.path ? resolve(folder ?? "/", written.path) : "", durableId },
    class: written.class ?? (type === "local-dir" ? "fast" : "slow"),
    iops: written.iops,
    role: ROLES[written.role ?? ""] ?? (isRemote ? "offsite" : "backup"),
    policy: {
      when: cadenceOf(policy),
      keep: retentionOf(policy) ?? {},
      isDefault: policy.default,
      schedulable: policy.schedulable,
    },
    ...{ state: written.state, migratedTo: written.migrated_to, hostKey: written.host_key, region: written.region },
    caCertificate: read("ca_file", written.ca_file),
    credentials,
  };
}

const ANY = /^/;
const FORMS = {
  usb: [ANY, "the filesystem's UUID, as blkid shows it"],
  nfs: [ANY, '"server:/export"'],
  cifs: [ANY, '"//server/share"'],
  pbs: [/^[^\s+]+:[\w.-]+(\/[\w./-]+)?\+([\da-f]{2}:?){32}$/i, '"host:datastore+FINGERPRINT"'],
  sftp: [/^sftp:\/\/([^\s/:@]+@)?[^\s/@]+\/.+$/, '"sftp://user@host:22/path"'],
  s3: [/^https?:\/\/[^\s/@]+\/[^\s/]+(\/.*)?$/, '"https://host/bucket/prefix"'],
} as const;
