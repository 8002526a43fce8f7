// One OpenSSH public key, as in a .pub file.
import { HostlerError } from "./errors.js";

const LEAST_RSA_BYTES = 256;

type Shape = (fields: Buffer[]) => boolean;

function ecdsa(curve: string, pointBytes: number, count = 2): Shape {
  return (fields) => fields.length === count && `${fields[0]}` === curve && fields[1]?.length === pointBytes;
}

/** What follows the name in each type's blob. Certificates are not among them. */
const SHAPES = new Map<string, Shape>([
  ["ssh-ed25519", (fields) => fields.length === 1 && fields[0]?.length === 32],
  ["sk-ssh-ed25519@openssh.com", (fields) => fields.length === 2 && fields[0]?.length === 32],
  ["ecdsa-sha2-nistp256", ecdsa("nistp256", 65)],
  ["ecdsa-sha2-nistp384", ecdsa("nistp384", 97)],
  ["ecdsa-sha2-nistp521", ecdsa("nistp521", 133)],
  ["sk-ecdsa-sha2-nistp256@openssh.com", ecdsa("nistp256", 65, 3)],
  ["ssh-rsa", (fields) => fields.length === 2 && (fields[1]?.length ?? 0) > LEAST_RSA_BYTES],
]);

export interface SshKey {
  /** The type and the blob, written afresh: nothing else of the input is in it. */
  line: string;
  /** As `ssh-keygen -l` shows it. */
  fingerprint: string;
}

/** Empty unless the whole blob is strings with a length before each. */
function fieldsOf(blob: Buffer): Buffer[] {
  const fields: Buffer[] = [];
  for (let at = 0; at < blob.length; ) {
    const end = at + 4 > blob.length ? Number.POSITIVE_INFINITY : at + 4 + blob.readUInt32BE(at);
    if (end > blob.length) return [];
    fields.push(blob.subarray(at + 4, end));
    at = end;
  }
  return fields;
}

/** The error never quotes `text`, which may be a private key. */
export function parseSshKey(text: string): SshKey {
  const [, type = "", encoded = ""] = /^(\S+)[ \t]+(\S{1,4096})(?:[ \t]\P{Cc}*)?$/u.exec(text.trim()) ?? [];
  const blob = Buffer.from(encoded, "base64");
  const [name, ...fields] = fieldsOf(blob);
  if (blob.toString("base64") !== encoded || `${name}` !== type || !SHAPES.get(type)?.(fields)) {
    throw new HostlerError(
      "invalid_request",
      "the key is not one SSH public key; give the single line of a .pub file, without options (Ed25519, ECDSA, or RSA of 2048 bits or more)",
    );
  }
  // Loaded late, since every start of the CLI reads this file.
  const { createHash } = process.getBuiltinModule("node:crypto");
  const digest = createHash("sha256").update(blob).digest("base64").replace(/=+$/, "");
  return { line: `${type} ${encoded}`, fingerprint: `SHA256:${digest}` };
}
