import type { ServiceImpl } from "@connectrpc/connect";
import { HostlerError } from "../../wire/errors.js";
import type { JoinService } from "../../wire/gen/hostler/v1/fleet_pb.js";
import { requireName } from "../../wire/names.js";
import type { Hub } from "../parts.js";
import { addHost, documentOf, findHost, handOver } from "../store/hosts.js";
import { deleteToken, type Token } from "../store/tokens.js";

/** A restore comes between the two calls. */
const RESTORE_MS = 24 * 3_600_000;

export function joinCalls(hub: Hub, token: Token): ServiceImpl<typeof JoinService> {
  const { database, switchboard, secret } = hub;
  const { replaces, team, hash } = token;
  /** Two machines with one identity would run the same servers, and write to the same backups. */
  const requireLost = async (): Promise<void> => {
    const host = await findHost(database, replaces);
    if (host.state !== "online" && switchboard.isConnected && !(await switchboard.answers(host))) return;
    const message = `the host "${host.name}" may still be running; shut it down, and wait until "hostler host ls" has it offline or missing`;
    throw new HostlerError("conflict", message);
  };
  return {
    getInvitation: async () => {
      if (!replaces) return {};
      await requireLost();
      const until = Math.max(token.expires_at ?? 0, token.created_at + RESTORE_MS);
      await database.updateTable("tokens").set({ expires_at: until }).where("hash", "=", hash).execute();
      return { replaces, escrow: await documentOf(database, replaces, "escrow") };
    },
    enrol: async ({ name }) => {
      requireName("host name", name);
      if (replaces) await requireLost();
      const { license, epoch } = await database.transaction().execute(async (transaction) => {
        if (!(await deleteToken(transaction, hash)))
          throw new HostlerError(
            "unauthenticated",
            'the join token has been used; make another with "hostler token create --join"',
          );
        if (replaces) return { license: replaces, epoch: await handOver(transaction, replaces) };
        return { license: await addHost(transaction, team, name), epoch: 0 };
      });
      // The token is spent, so the answer must get out. The next round tells the broker if this does not.
      await hub.refreshUsers().catch(() => {});
      return { license, password: secret.passwordOf(license, epoch), ...hub.broker };
    },
  };
}
