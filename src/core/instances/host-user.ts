import { statSync } from "node:fs";
import { type Account, Accounts } from "../../linux/accounts.js";
import { HostlerError } from "../../wire/errors.js";

/**
 * Who a server on the host runs as, and how to say so to its keeper. Left unsaid, it is the owner of `folder`, so that
 * a root agent does not make a game root for no reason.
 */
export function hostUser(user: string, folder: string): Account & { spec: string } {
  const own = { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0 };
  const accounts = new Accounts();
  const fallback = own.uid === 0 ? statSync(folder) : own;
  const named = user || `${fallback.uid}`;
  // A number that has no account would otherwise be in root's group.
  const bare = /^\d+$/.test(named) && accounts.userName(Number(named)) === named;
  const spec = bare ? `${named}:${user ? named : fallback.gid}` : named;
  let account: Account;
  try {
    account = accounts.resolve(spec);
  } catch (cause) {
    throw new HostlerError("invalid_request", `this machine has no user "${user}"; add it, or give a numeric id`, {
      cause,
    });
  }
  if (own.uid === 0) return { ...account, spec };
  // Without privilege not even the groups can be set, and none need be.
  if (account.uid === own.uid) return { ...account, spec: `${own.uid}:${own.gid}` };
  throw new HostlerError("forbidden", `only an agent that is root can run a server as "${user}"; remove the user key`);
}
