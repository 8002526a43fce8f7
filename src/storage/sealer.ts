import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { RecordFile } from "../linux/durable.js";
import { HostlerError } from "../wire/errors.js";

const FORMAT = 1;
const PREFIX = `v${FORMAT}.`;
const CIPHER = "aes-256-gcm";
const [KEY_BYTES, NONCE_BYTES, TAG_BYTES] = [32, 12, 16];

/** Encrypts secrets for storage, with a key that is kept in a file apart from them. */
export class Sealer {
  readonly #file: RecordFile<{ key: string }>;
  #master: Buffer | undefined;

  constructor(keyPath: string) {
    this.#file = new RecordFile(keyPath, FORMAT);
  }

  seal(text: string): string {
    const nonce = randomBytes(NONCE_BYTES);
    const cipher = createCipheriv(CIPHER, this.#key("seal"), nonce);
    const body = Buffer.concat([cipher.update(text, "utf8"), cipher.final()]);
    return PREFIX + Buffer.concat([nonce, cipher.getAuthTag(), body]).toString("base64url");
  }

  open(sealed: string): string {
    if (!sealed.startsWith(PREFIX)) {
      throw new HostlerError("unsupported", "a stored secret is damaged, or from a newer Hostler; upgrade this one");
    }
    const bytes = Buffer.from(sealed.slice(PREFIX.length), "base64url");
    try {
      const nonce = bytes.subarray(0, NONCE_BYTES);
      const decipher = createDecipheriv(CIPHER, this.#key("seal"), nonce, { authTagLength: TAG_BYTES });
      decipher.setAuthTag(bytes.subarray(NONCE_BYTES, NONCE_BYTES + TAG_BYTES));
      return Buffer.concat([decipher.update(bytes.subarray(NONCE_BYTES + TAG_BYTES)), decipher.final()]).toString();
    } catch (cause) {
      if (cause instanceof HostlerError) throw cause;
      const advice = "put the old key back, or give the secret again";
      throw new HostlerError("conflict", `a stored secret does not open with ${this.#file.path}; ${advice}`, { cause });
    }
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
