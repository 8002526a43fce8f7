// Secret keys in minisign's format, and signing with them. The agent needs none of this.
import {
  createPrivateKey,
  createPublicKey,
  sign as ed25519,
  type KeyObject,
  randomBytes,
  scryptSync,
} from "node:crypto";
import { blake2b } from "@noble/hashes/blake2.js";
import { HostlerError, messageOf } from "./errors.js";
import { formatBytes, GiB, KiB, MiB } from "./limits.js";
import { decodeLine, ED25519, keyIdOf, linesOf, PREHASHED, prehash, TRUSTED, UNTRUSTED } from "./minisign.js";

/** Each names the algorithms of signature, key derivation and checksum. */
const ENCRYPTED = "EdScB2";
const PLAIN = "Ed\0\0B2";
/** What comes before a bare Ed25519 seed in PKCS #8. */
const PKCS8_PREFIX = Buffer.from("302e020100300506032b657004220420", "hex");
const COMMENT_BYTES = 4 * KiB;

/** The cost of scrypt, in libsodium's terms. */
interface Cost {
  operations: number;
  memory: number;
}

/** What minisign gives its own keys, and so the most that a file may demand. */
const HIGHEST_COST: Cost = { operations: 2 ** 25, memory: 1 * GiB };
/** N = 2^17, which a small machine can afford too. */
const OUR_COST: Cost = { operations: 2 ** 22, memory: 128 * MiB };

export interface SecretKey {
  id: Buffer;
  key: KeyObject;
}

/** Views of the fields of a key file's 158 bytes. A password covers `sealed`, which is all the fields after it. */
function fieldsOf(bytes: Buffer) {
  return {
    kind: bytes.subarray(0, 6),
    salt: bytes.subarray(6, 38),
    operations: bytes.subarray(38, 46),
    memory: bytes.subarray(46, 54),
    sealed: bytes.subarray(54),
    id: bytes.subarray(54, 62),
    seed: bytes.subarray(62, 94),
    point: bytes.subarray(94, 126),
    checksum: bytes.subarray(126),
  };
}

type Fields = ReturnType<typeof fieldsOf>;

/** The texts of the two files. Without a password, the secret one is not encrypted. */
export function generateKeyPair(password: string | undefined): { publicKey: string; secretKey: string } {
  const bytes = Buffer.alloc(158);
  const fields = fieldsOf(bytes);
  fields.kind.write(password === undefined ? PLAIN : ENCRYPTED);
  fields.id.set(randomBytes(8));
  fields.seed.set(randomBytes(32));
  fields.point.set(pointOf(keyOf(fields.seed)));
  fields.checksum.set(checksumOf(fields));
  const id = keyIdOf(fields.id);
  const publicKey = `${UNTRUSTED}minisign public key ${id}\n${base64(Buffer.from(ED25519), fields.id, fields.point)}\n`;
  if (password !== undefined) {
    fields.salt.set(randomBytes(32));
    fields.operations.writeBigUInt64LE(BigInt(OUR_COST.operations));
    fields.memory.writeBigUInt64LE(BigInt(OUR_COST.memory));
    applyPassword(fields, password);
  }
  return { publicKey, secretKey: `${UNTRUSTED}minisign secret key ${id}\n${base64(bytes)}\n` };
}

export function isEncrypted(text: string): boolean {
  return parse(text).kind.toString() === ENCRYPTED;
}

/** Blocks for as long as scrypt takes: some seconds for a key that minisign encrypted. */
export function openSecretKey(text: string, password: string | undefined): SecretKey {
  const fields = parse(text);
  // minisign leaves the checksum of a plain key empty.
  if (isEncrypted(text)) {
    applyPassword(fields, password ?? "");
    if (!fields.checksum.equals(checksumOf(fields)))
      throw new HostlerError(
        "unauthenticated",
        password
          ? "wrong password for this key"
          : "this key needs its password, on a terminal, in HOSTLER_KEY_PASSWORD or on standard input",
      );
  }
  const key = keyOf(fields.seed);
  if (pointOf(key).equals(fields.point)) return { id: Buffer.from(fields.id), key };
  throw new HostlerError("invalid_request", "this secret key is damaged; use another copy of it");
}

/** The text of the .minisig file. */
export function sign({ id, key }: SecretKey, message: Uint8Array, trustedComment: string): string {
  const comment = Buffer.from(trustedComment);
  if (/[\0\r\n]/.test(trustedComment) || comment.length > COMMENT_BYTES) {
    throw new HostlerError(
      "invalid_request",
      `a trusted comment must be one line of at most ${formatBytes(COMMENT_BYTES)}`,
    );
  }
  const signature = ed25519(null, prehash(message), key);
  const lines = [
    `${UNTRUSTED}signature from minisign key ${keyIdOf(id)}`,
    base64(Buffer.from(PREHASHED), id, signature),
    TRUSTED + trustedComment,
    base64(ed25519(null, Buffer.concat([signature, comment]), key)),
  ];
  return `${lines.join("\n")}\n`;
}

function parse(text: string): Fields {
  const [line, ...more] = linesOf(text);
  const bytes = decodeLine(line, 158);
  const fields = bytes && fieldsOf(bytes);
  if (fields && [ENCRYPTED, PLAIN].includes(fields.kind.toString()) && more.length === 0) return fields;
  throw new HostlerError(
    "invalid_request",
    'this is not a minisign secret key; give the .key file that "hostler job keygen" or "minisign -G" wrote',
  );
}

/** Encrypts or decrypts in place: both are an XOR with scrypt's output. */
function applyPassword({ salt, operations, memory, sealed }: Fields, password: string): void {
  const cost = { operations: Number(operations.readBigUInt64LE()), memory: Number(memory.readBigUInt64LE()) };
  if (cost.operations > HIGHEST_COST.operations || cost.memory > HIGHEST_COST.memory) {
    throw new HostlerError(
      "limit_exceeded",
      `this key demands more work or memory than minisign ever asks for (${formatBytes(HIGHEST_COST.memory)}); it may be damaged`,
    );
  }
  let stream: Buffer;
  try {
    stream = scryptSync(password, salt, sealed.length, { ...scryptParameters(cost), maxmem: 2 * HIGHEST_COST.memory });
  } catch (cause) {
    const message = `could not use the password, which takes ${formatBytes(cost.memory)} of memory: ${messageOf(cause)}`;
    throw new HostlerError("capacity_unavailable", message, { cause });
  }
  sealed.set(stream.map((byte, at) => byte ^ sealed.readUInt8(at)));
}

/** As libsodium chooses them: the largest table that both limits allow, and any work left over as parallelism. */
function scryptParameters({ operations, memory }: Cost): { N: number; r: number; p: number } {
  const r = 8;
  const affordable = Math.max(operations, 2 ** 15) / (4 * r);
  const fitting = Math.floor(memory / (128 * r));
  const N = 2 ** Math.max(1, Math.floor(Math.log2(Math.min(affordable, fitting))));
  return { N, r, p: Math.floor(affordable / N) };
}

function keyOf(seed: Buffer): KeyObject {
  return createPrivateKey({ key: Buffer.concat([PKCS8_PREFIX, seed]), format: "der", type: "pkcs8" });
}

function pointOf(key: KeyObject): Buffer {
  return createPublicKey(key).export({ format: "der", type: "spki" }).subarray(-32);
}

function checksumOf({ id, seed, point }: Fields): Uint8Array {
  return blake2b(Buffer.concat([Buffer.from(ED25519), id, seed, point]), { dkLen: 32 });
}

function base64(...parts: Uint8Array[]): string {
  return Buffer.concat(parts).toString("base64");
}
