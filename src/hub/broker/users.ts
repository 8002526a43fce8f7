// The broker's users, as a file that nats-server includes. Each host may use its own subjects and no others.
import { replaceFileSync } from "../../linux/replace-file.js";
import type { Secret } from "../identity.js";
import { type Database, setting } from "../store/database.js";
import { USERS_VERSION } from "../store/hosts.js";

export const HUB_USER = "hostler-hub";
/** Only the system account can ask a broker that has been reloaded about its clients. */
export const SYSTEM_USER = "hostler-system";

export class BrokerUsers {
  #written: string | undefined;
  #turn: Promise<void> = Promise.resolve();

  /** `reload` makes the broker read the file again, which drops every client that is no longer in it. */
  constructor(
    private readonly database: Database,
    private readonly secret: Secret,
    private readonly file: string,
    private readonly reload: () => Promise<void>,
  ) {}

  /** Resolves when the broker has the users as they are now. */
  refresh(): Promise<void> {
    this.#turn = this.#turn.catch(() => {}).then(() => this.#write());
    return this.#turn;
  }

  async #write(): Promise<void> {
    const version = (await setting(this.database, USERS_VERSION)) ?? "";
    if (version === this.#written) return;
    const hosts = await this.database.selectFrom("hosts").select(["id", "epoch"]).execute();
    const users = [
      { user: HUB_USER, password: this.secret.passwordOf(HUB_USER) },
      ...hosts.map(({ id, epoch }) => {
        const own = `corrosion.${id}.>`;
        return { user: id, password: this.secret.passwordOf(id, epoch), permissions: { publish: own, subscribe: own } };
      }),
    ];
    const system = { user: SYSTEM_USER, password: this.secret.passwordOf(SYSTEM_USER) };
    const accounts = { HOSTLER: { users }, HOSTLER_SYSTEM: { users: [system] } };
    const text = `accounts: ${JSON.stringify(accounts, null, 1)}
system_account: HOSTLER_SYSTEM
`;
    // The mode and group stay, as an operator may have let the broker's group read it.
    replaceFileSync(this.file, text, 0o600);
    await this.reload();
    this.#written = version;
  }
}
