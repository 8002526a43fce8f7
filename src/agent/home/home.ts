// Opens a home for its agent, and keeps what there is to say about it.
import type { Check } from "../../core/driver.js";
import type { Log } from "../../core/log.js";
import type { Store } from "../../core/store.js";
import { explainWriteFailure, whyUnwritable } from "../../linux/write-failure.js";
import type { Config } from "../config.js";
import { DatabaseCopy } from "./database-copy.js";
import { COPY } from "./database-files.js";
import { openDatabase } from "./open-database.js";
import { examineHome, settleHome } from "./relocation.js";

export class Home {
  readonly #copy: DatabaseCopy;

  private constructor(
    readonly path: string,
    readonly store: Store,
    /** What was found at the start. */
    private readonly findings: string[],
    log: Log,
  ) {
    this.#copy = new DatabaseCopy(path, store, log);
  }

  /** Call with the home's lock, before anything else reads its records. */
  static async open(path: string, config: Config, log: Log): Promise<Home> {
    const findings: string[] = [];
    const notify = (notice: string): void => {
      findings.push(notice);
      log.warn({ notice }, "the home is not as it was left");
    };
    let store: Store | undefined;
    try {
      const provenance = await examineHome(path);
      store = openDatabase(path, notify);
      await settleHome(path, provenance, { store, config, notify });
      return new Home(path, store, findings, log);
    } catch (error) {
      store?.close();
      throw explainWriteFailure(path, error);
    }
  }

  /** What the owner should know. */
  notices(): string[] {
    this.#copy.checkFile();
    return this.#copy.loss ? [this.#copy.loss, ...this.findings] : this.findings;
  }

  checks(): Check[] {
    const unwritable = whyUnwritable(this.path);
    if (unwritable) return [{ name: "writing", status: "missing", detail: unwritable }];
    this.#copy.checkFile();
    const { loss, failure } = this.#copy;
    const check = (status: Check["status"], detail: string): Check => ({ name: "state", status, detail });
    const problems = [
      ...(loss ? [check("missing", loss)] : []),
      ...(failure ? [check("limited", `${COPY} is out of date, as the last copy failed: ${failure}`)] : []),
      ...this.findings.map((finding) => check("limited", finding)),
    ];
    return problems.length > 0 ? problems : [check("ok", `the home can be written; its database is copied to ${COPY}`)];
  }

  async close(): Promise<void> {
    await this.#copy.close();
    this.store.close();
  }
}
