// The names of disks and shares. They end up in a root command's arguments and in the kernel's comma-separated options.
import { HostlerError } from "./errors.js";
import type { MountType, ShareLogin } from "./helper.js";

const SERVER = String.raw`[A-Za-z0-9][\w.-]{0,252}`;
const IPV6 = "[0-9A-Fa-f]{0,4}:[0-9A-Fa-f:.]{2,40}";
const SEGMENT = String.raw`/(?!\.\.?(?:/|$))[^\p{C}/\\,"]{1,255}`;
const LONGEST_ID = 900;
const LONGEST_LOGIN_BYTES = 255;

const FORMS: Record<MountType, { pattern: RegExp; example: string }> = {
  usb: {
    pattern: /^(?:[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|[0-9a-f]{4}-[0-9a-f]{4}|[0-9a-f]{16})$/i,
    example: 'the UUID of its filesystem, as "lsblk -f" shows it',
  },
  nfs: {
    pattern: new RegExp(String.raw`^(?:${SERVER}|\[${IPV6}\]):(?:/|(?:${SEGMENT})+/?)$`, "u"),
    example: "server:/export, without commas, quotes or backslashes",
  },
  cifs: {
    pattern: new RegExp(`^//(?:${SERVER}|${IPV6})(?:${SEGMENT})+/?$`, "u"),
    example: "//server/share, without commas, quotes or backslashes",
  },
};

export function isMountType(type: unknown): type is MountType {
  return typeof type === "string" && Object.hasOwn(FORMS, type);
}

export function requireDurableId(type: MountType, id: unknown): string {
  const { pattern, example } = FORMS[type];
  if (typeof id === "string" && id.length <= LONGEST_ID && pattern.test(id)) return id;
  throw new HostlerError("invalid_request", `the durable id of ${type} storage must be ${example}`);
}

/** One spelling for all that name the same disk or share. Only the path of an NFS export minds case. */
export function normalSource(type: MountType, id: string): string {
  const trimmed = id.replace(/(?<!:)\/$/, "");
  if (type === "nfs") return trimmed.replace(/^[^/]*/, (server) => server.toLowerCase());
  return trimmed.replaceAll("\\", "/").toLowerCase();
}

/** mount.cifs escapes the commas of a password, but of nothing else. The error never quotes a value. */
export function requireLogin(login: unknown): ShareLogin {
  const field = (name: keyof ShareLogin, forbidden: RegExp, rule: string): string | undefined => {
    const value = (login as Record<string, unknown> | null | undefined)?.[name];
    if (value === undefined) return undefined;
    const fits = typeof value === "string" && Buffer.byteLength(value) <= LONGEST_LOGIN_BYTES;
    if (fits && !forbidden.test(value)) return value;
    const form = `text of at most ${LONGEST_LOGIN_BYTES} bytes, without ${rule}`;
    throw new HostlerError("invalid_request", `a share's ${name} must be ${form}`);
  };
  const name = [/[\p{Cc},%/\\=]/u, "control characters or any of , % / \\ ="] as const;
  const [username, domain] = [field("username", ...name), field("domain", ...name)];
  const password = field("password", /\p{Cc}/u, "control characters");
  if (password && !username) throw new HostlerError("invalid_request", "a share's password needs a username with it");
  return { username, password, domain };
}
