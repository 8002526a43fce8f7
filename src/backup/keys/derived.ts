// Keys for backups that are not restic's. They follow from a key of the ring, so that its escrow recovers them too.
import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from "node:crypto";
import type { Key } from "./keyring.js";

const [NONCE_BYTES, TAG_BYTES] = [12, 16];
/** A key file must have dates, which nothing reads. */
const EPOCH = "1970-01-01T00:00:00+00:00";

function derive({ password }: Key, purpose: string): Buffer {
  return Buffer.from(hkdfSync("sha256", password, "", `hostler ${purpose}`, 32));
}

/** As Proxmox Backup Server's client takes it, with no passphrase. */
export function pbsKeyFile(key: Key): string {
  return JSON.stringify({ kdf: null, created: EPOCH, modified: EPOCH, data: derive(key, "pbs").toString("base64") });
}

/** It opens only with the same `context`. */
export function encrypt(key: Key, context: string, plain: Buffer): Buffer {
  const nonce = randomBytes(NONCE_BYTES);
  const cipher = createCipheriv("aes-256-gcm", derive(key, "notes"), nonce).setAAD(Buffer.from(context));
  return Buffer.concat([nonce, cipher.update(plain), cipher.final(), cipher.getAuthTag()]);
}

/** Undefined if it is damaged, or was made with another key or context. */
export function decrypt(key: Key, context: string, sealed: Buffer): Buffer | undefined {
  try {
    const nonce = sealed.subarray(0, NONCE_BYTES);
    const cipher = createDecipheriv("aes-256-gcm", derive(key, "notes"), nonce, { authTagLength: TAG_BYTES });
    cipher.setAAD(Buffer.from(context)).setAuthTag(sealed.subarray(-TAG_BYTES));
    return Buffer.concat([cipher.update(sealed.subarray(NONCE_BYTES, -TAG_BYTES)), cipher.final()]);
  } catch {
    return undefined;
  }
}
