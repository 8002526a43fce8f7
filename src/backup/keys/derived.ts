// Keys for backups that are not restic's. They follow from a key of the ring, so that its escrow recovers them too.
import { hkdfSync } from "node:crypto";
import { decipher, encipher, NONCE_BYTES, TAG_BYTES } from "../../storage/cipher.js";
import type { Key } from "./keyring.js";

/** A key file must have dates, which nothing reads. */
const EPOCH = "1970-01-01T00:00:00+00:00";

function derive({ password }: Key, purpose: string): Buffer {
  return Buffer.from(hkdfSync("sha256", password, "", `hostler ${purpose}`, 32));
}

/** As Proxmox Backup Server's client takes it, with no passphrase. */
export function pbsKeyFile(key: Key): string {
  return JSON.stringify({ kdf: null, created: EPOCH, modified: EPOCH, data: derive(key, "pbs").toString("base64") });
}

export function encrypt(key: Key, context: string, plain: Buffer): Buffer {
  const { nonce, body, tag } = encipher(derive(key, "notes"), plain, context);
  return Buffer.concat([nonce, body, tag]);
}

export function decrypt(key: Key, context: string, sealed: Buffer): Buffer | undefined {
  const [nonce, body] = [sealed.subarray(0, NONCE_BYTES), sealed.subarray(NONCE_BYTES, -TAG_BYTES)];
  return decipher(derive(key, "notes"), { nonce, body, tag: sealed.subarray(-TAG_BYTES) }, context);
}
