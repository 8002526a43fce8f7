// restic stretches its password for half a second in every call, which adds nothing to 256 random bits.
// A key file names its own scrypt parameters, so we write one with small ones, as restic's design document lays it out.
import { createCipheriv, randomBytes, scryptSync } from "node:crypto";
import { poly1305 } from "@noble/ciphers/_poly1305.js";

const SCRYPT = { N: 1024, r: 8, p: 1 };

/** `masterKey` is what `restic cat masterkey` prints. */
export function lightKeyFile(masterKey: Buffer, password: string): Buffer {
  const [salt, nonce] = [randomBytes(64), randomBytes(16)];
  const derived = scryptSync(password, salt, 64, SCRYPT);
  const [encryption, k, r] = [derived.subarray(0, 32), derived.subarray(32, 48), derived.subarray(48)];
  const sealed = createCipheriv("aes-256-ctr", encryption, nonce).update(masterKey);
  const pad = createCipheriv("aes-128-ecb", k, null).update(nonce);
  const data = Buffer.concat([nonce, sealed, poly1305(sealed, Buffer.concat([r, pad]))]).toString("base64");
  const file = { created: new Date(), username: "hostler", hostname: "", kdf: "scrypt", ...SCRYPT };
  return Buffer.from(JSON.stringify({ ...file, salt: salt.toString("base64"), data }));
}
