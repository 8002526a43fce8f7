import { hkdfSync, randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { RecordFile } from "../linux/durable.js";
import { HostlerError } from "../wire/errors.js";
import { decipher, encipher, NONCE_BYTES, TAG_BYTES } from "./cipher.js";

const FORMAT = 1;
const PREFIX = `v${FORMAT}.`;
const KEY_BYTES = 32;

/** Encrypts secrets for storage, with a key that is kept in a file apart from them. */
export class Sealer {
  readonly #file: RecordFile<{ key: string }>;
  #master: Buffer | undefined;

  constructor(keyPath: string) {
    this.#file = new RecordFile(keyPath, FORMAT);
  }

  seal(text: string): string {
    const { nonce, tag, body } = encipher(this.#key("seal"), Buffer.from(text));
    return PREFIX + Buffer.concat([nonce, tag, body]).toString("base64url");
  }

  open(sealed: string): string {
    if (!sealed.startsWith(PREFIX)) {
      throw new HostlerError("unsupported", "a stored secret is damaged, or from a newer Hostler; upgrade this one");
    }
    const bytes = Buffer.from(sealed.slice(PREFIX.length), "base64url");
    const plain = decipher(this.#key("seal"), {
      nonce: bytes.subarray(0, NONCE_BYTES),
      tag: bytes.subarray(NONCE_BYTES, NONCE_BYTES + TAG_BYTES),
      body: bytes.subarray(NONCE_BYTES + TAG_BYTES),
    });
    if (plain) return plain.toString();
    const advice = "put the old key back, or give the secret again";
    throw new HostlerError("conflict", `a stored secret does not open with ${this.#file.path}; ${advice}`);
  }

  /** 32 bytes that are always the same for one purpose, and tell nothing of any other key. */
  derive(purpose: string): Buffer {
    return this.#key(`derive ${purpose}`);
  }

  #key(use: string): Buffer {
    this.#master ??= this.#load();
    return Buffer.from(hkdfSync("sha256", this.#master, "", `hostler ${use}`, KEY_BYTES));
  }

  #load(): Buffer {
    const { path } = this.#file;
    if (!existsSync(path)) this.#file.write({ key: randomBytes(KEY_BYTES).toString("base64") }, true);
    const damaged = `${path} is damaged; put a copy back, or remove it and give all credentials again`;
    try {
      const key = Buffer.from(this.#file.read()?.key ?? "", "base64");
      if (key.length === KEY_BYTES) return key;
    } catch (error) {
      // The parser's message would quote the key.
      if (!(error instanceof SyntaxError)) throw error;
    }
    throw new HostlerError("conflict", damaged);
  }
}
