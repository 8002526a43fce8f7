import { statSync } from "node:fs";
import { type Account, Accounts } from "../linux/accounts.js";
import { HostlerError, unless } from "../wire/errors.js";
import { DEFAULT_PATH } from "../wire/guest-boot.js";

/** Who commands run as, where, and with what environment, when a request does not say. */
export class Defaults {
  user = "0";
  workdir: string | undefined;
  env: readonly string[] = [];
  /** Whether commands are the first that the kernel kills for memory. A server on the host is not. */
  expendable = true;

  account(user?: string | null): Account {
    return new Accounts().resolve(user || this.user);
  }

  directory(account: Account): string {
    if (this.workdir) return this.workdir;
    return unless(["ENOENT", "ENOTDIR"], () => statSync(account.home))?.isDirectory() ? account.home : "/";
  }

  /** Makes `path` absolute. It is not normalised, since `..` after a link is for the kernel to resolve. */
  absolute(path: string, known?: Account): string {
    if (path.startsWith("/")) return path;
    const account = known ?? this.account();
    const beneath = (base: string, rest: string): string => (rest ? `${base.replace(/\/$/, "")}/${rest}` : base);
    if (path === "~" || path.startsWith("~/")) return beneath(account.home, path.slice(2));
    if (!path.startsWith("~")) return beneath(this.directory(account), path.replace(/^\.(\/|$)/, ""));
    throw new HostlerError("invalid_request", `"${path}": only a bare ~ is expanded; give the full path`);
  }

  environment(account: Account, tty: boolean, overrides: readonly string[]): Map<string, string> {
    const { home, name } = account;
    const variables = new Map(Object.entries({ PATH: DEFAULT_PATH, HOME: home, USER: name, LOGNAME: name }));
    if (tty) variables.set("TERM", "xterm-256color");
    for (const assignment of [...this.env, ...overrides]) {
      const equals = assignment.indexOf("=");
      if (equals > 0) variables.set(assignment.slice(0, equals), assignment.slice(equals + 1));
    }
    return variables;
  }
}
