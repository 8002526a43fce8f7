// AES-256-GCM. Each stored format lays the three parts out in its own way.
import { createCipheriv, createDecipheriv, randomBytes } from "node:crypto";

const CIPHER = "aes-256-gcm";
export const [NONCE_BYTES, TAG_BYTES] = [12, 16];

export type Ciphertext = Record<"nonce" | "body" | "tag", Buffer>;

/** It opens only with the same `context`. */
export function encipher(key: Buffer, plain: Buffer, context = ""): Ciphertext {
  const nonce = randomBytes(NONCE_BYTES);
  const cipher = createCipheriv(CIPHER, key, nonce).setAAD(Buffer.from(context));
  const body = Buffer.concat([cipher.update(plain), cipher.final()]);
  return { nonce, body, tag: cipher.getAuthTag() };
}

/** Undefined if it is damaged, or was made with another key or context. */
export function decipher(key: Buffer, { nonce, body, tag }: Ciphertext, context = ""): Buffer | undefined {
  try {
    const cipher = createDecipheriv(CIPHER, key, nonce, { authTagLength: TAG_BYTES });
    cipher.setAAD(Buffer.from(context)).setAuthTag(tag);
    return Buffer.concat([cipher.update(body), cipher.final()]);
  } catch {
    return undefined;
  }
}
