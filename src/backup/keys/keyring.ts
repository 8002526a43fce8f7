import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { dirname } from "node:path";
import { RecordFile } from "../../linux/durable.js";
import { makeFoldersSync } from "../../linux/folders.js";
import { HostlerError } from "../../wire/errors.js";
import { randomId } from "../../wire/names.js";
import { type Escrow, wrap } from "./escrow.js";
import { newRecoveryCode } from "./recovery-code.js";

export interface Key {
  password: string;
  /** Kept ready, since the code that would make it again is not kept. It has the key's id. */
  escrow: Escrow;
}

interface Ring {
  /** The first is the one for new repositories. */
  keys: Key[];
  unshownCode?: string | undefined;
}

/** This machine's repository passwords. Each method reads, changes and writes without yielding. */
export class Keyring {
  readonly #file: RecordFile<Ring>;

  constructor(path: string) {
    this.#file = new RecordFile(path, 1);
  }

  get keys(): Key[] {
    return this.#read().keys;
  }

  get hasUnshownCode(): boolean {
    return this.#read().unshownCode !== undefined;
  }

  /** The key for a new repository. The first call makes it, and the recovery code. */
  primary(): Key {
    const [existing] = this.keys;
    if (existing) return existing;
    const [password, unshownCode] = [randomBytes(32).toString("hex"), newRecoveryCode()];
    const key = { password, escrow: wrap(randomId(), password, unshownCode) };
    this.#write({ keys: [key], unshownCode });
    return key;
  }

  /** A recovered key stays wrapped with the code that recovered it, until that is renewed. */
  add(key: Key): void {
    const ring = this.#read();
    if (ring.keys.some(({ password }) => password === key.password)) return;
    this.#write({ ...ring, keys: [...ring.keys, key] });
  }

  takeCode(renew: boolean): string {
    this.primary();
    const { keys, unshownCode } = this.#read();
    const code = renew ? newRecoveryCode() : unshownCode;
    if (code === undefined) {
      const message = "the recovery code has been shown once and is not kept; if it is lost, renew it to get a new one";
      throw new HostlerError("conflict", message);
    }
    const rewrap = ({ password, escrow }: Key): Key => ({ password, escrow: wrap(escrow.keyId, password, code) });
    this.#write({ keys: renew ? keys.map(rewrap) : keys });
    return code;
  }

  #read(): Ring {
    const { path } = this.#file;
    try {
      const ring = existsSync(path) ? this.#file.read() : { keys: [] };
      if (ring && Array.isArray(ring.keys)) return ring;
    } catch (error) {
      // The parser's own message would quote the passwords.
      if (!(error instanceof SyntaxError)) throw error;
    }
    const wayOut = "move it away, and run `hostler recover` with the recovery code";
    throw new HostlerError("internal_error", `the backup keys in ${path} are damaged; ${wayOut}`);
  }

  #write(ring: Ring): void {
    makeFoldersSync(dirname(this.#file.path), 0o700);
    this.#file.write(ring, true);
  }
}
