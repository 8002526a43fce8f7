// Public keys and detached signatures in minisign's format. Secret keys are in minisign-secret.ts.
import { createHash, createPublicKey, type KeyObject, verify } from "node:crypto";
import { HostlerError } from "./errors.js";

/** Marks a key, and a legacy signature, which is over the message itself. */
export const ED25519 = "Ed";
/** Marks a signature over the message's BLAKE2b-512. */
export const PREHASHED = "ED";
export const UNTRUSTED = "untrusted comment: ";
export const TRUSTED = "trusted comment: ";

export interface PublicKey {
  /** Sixteen hexadecimal digits, as minisign shows them. It tells keys apart, and proves nothing. */
  id: string;
  key: KeyObject;
}

export function keyIdOf(bytes: Buffer): string {
  return Buffer.from(bytes).reverse().toString("hex").toUpperCase();
}

export function prehash(message: Uint8Array): Buffer {
  return createHash("blake2b512").update(message).digest();
}

/** The lines that say something: not the blank ones, nor the untrusted comment. */
export function linesOf(text: string): string[] {
  const lines = text
    .trimStart()
    .split(/\r\n?|\n/)
    .filter((line) => line.trim() !== "");
  return lines[0]?.startsWith(UNTRUSTED.trimEnd()) ? lines.slice(1) : lines;
}

/** Undefined unless `line` is base64 for exactly `length` bytes. Node's own decoder skips what it does not know. */
export function decodeLine(line: string | undefined, length: number): Buffer | undefined {
  const text = line?.trim() ?? "";
  const bytes = Buffer.from(text, "base64");
  return bytes.length === length && bytes.toString("base64") === text ? bytes : undefined;
}

/** Takes the bare "RW..." line, or a whole .pub file. The error never quotes it, as it may be a secret key. */
export function parsePublicKey(text: string): PublicKey {
  const [line, ...more] = linesOf(text);
  const bytes = decodeLine(line, 42);
  if (bytes?.toString("latin1", 0, 2) !== ED25519 || more.length > 0) {
    throw new HostlerError(
      "invalid_request",
      'this is not a minisign public key; give the 56 characters, starting with "RW", that end the .pub file',
    );
  }
  const jwk = { kty: "OKP", crv: "Ed25519", x: bytes.toString("base64url", 10) };
  return { id: keyIdOf(bytes.subarray(2, 10)), key: createPublicKey({ key: jwk, format: "jwk" }) };
}

/** Throws `forbidden` unless the holder of `key` signed both `message` and the comment that is returned. */
export function verifySignature(
  { id, key }: PublicKey,
  message: Uint8Array,
  signatureText: string,
): { trustedComment: string } {
  const [first, comment, last, ...more] = linesOf(signatureText);
  const [signed, global] = [decodeLine(first, 74), decodeLine(last, 64)];
  const algorithm = signed?.toString("latin1", 0, 2);
  const known = algorithm === ED25519 || algorithm === PREHASHED;
  if (!signed || !global || !known || !comment?.startsWith(TRUSTED) || more.length > 0) {
    throw new HostlerError(
      "invalid_request",
      'this is not a minisign signature; give the whole .minisig file that "hostler job sign" or "minisign -Sm" wrote',
    );
  }

  const [signer, signature] = [keyIdOf(signed.subarray(2, 10)), signed.subarray(10)];
  const trustedComment = comment.slice(TRUSTED.length);
  if (signer !== id) throw forbidden(`it was signed by another key, ${signer}; sign it with the trusted key, ${id}`);
  if (!verify(null, algorithm === PREHASHED ? prehash(message) : message, key, signature))
    throw forbidden("it was altered after it was signed, or the signature is another file's; sign it again");
  if (!verify(null, Buffer.concat([signature, Buffer.from(trustedComment)]), key, global))
    throw forbidden("the signature's trusted comment was altered; sign the file again");
  return { trustedComment };
}

function forbidden(reason: string): HostlerError {
  return new HostlerError("forbidden", reason);
}
