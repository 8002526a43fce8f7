// A repository's password, wrapped with the recovery code. It is all of a key that leaves the machine.
import { randomBytes, scryptSync } from "node:crypto";
import * as z from "zod";
import { decipher, encipher, TAG_BYTES } from "../../storage/cipher.js";
import { HostlerError } from "../../wire/errors.js";
import { parseJson } from "../../wire/json.js";

export const ESCROW_FILE = "escrow.json";
const FORMAT = 1;
/** Fixed by the format, so that a target cannot choose our work. The code's own entropy is what stops guessing. */
const SCRYPT = { N: 2 ** 14, r: 8, p: 1 };

const versioned = z.object({ format: z.number() });
export const escrowSchema = versioned.extend({
  keyId: z.string(),
  salt: z.base64(),
  nonce: z.base64(),
  wrapped: z.base64(),
});
export type Escrow = z.infer<typeof escrowSchema>;

export function wrap(keyId: string, password: string, code: string): Escrow {
  const salt = randomBytes(16);
  const { nonce, body, tag } = encipher(scryptSync(code, salt, 32, SCRYPT), Buffer.from(password), keyId);
  const wrapped = Buffer.concat([body, tag]).toString("base64");
  return { format: FORMAT, keyId, salt: salt.toString("base64"), nonce: nonce.toString("base64"), wrapped };
}

/** The password, or undefined if `code` is not the one. */
export function unwrap({ keyId, salt, nonce, wrapped }: Escrow, code: string): string | undefined {
  const key = scryptSync(code, Buffer.from(salt, "base64"), 32, SCRYPT);
  const sealed = Buffer.from(wrapped, "base64");
  const [body, tag] = [sealed.subarray(0, -TAG_BYTES), sealed.subarray(-TAG_BYTES)];
  return decipher(key, { nonce: Buffer.from(nonce, "base64"), body, tag }, keyId)?.toString();
}

/** Undefined if it is missing or damaged. */
export function parseEscrow(bytes: Buffer | undefined, target: string): Escrow | undefined {
  let value: unknown;
  try {
    value = bytes && parseJson(bytes, ESCROW_FILE);
  } catch {
    return undefined;
  }
  const format = versioned.safeParse(value).data?.format ?? 0;
  if (format <= FORMAT) return escrowSchema.safeParse(value).data;
  const message = `${ESCROW_FILE} on "${target}" has format ${format}, from a newer Hostler; upgrade this one`;
  throw new HostlerError("unsupported", message);
}
