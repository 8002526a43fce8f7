// What the agent's Proxmox token must be allowed, and the commands that make one.
import { HostlerError } from "../wire/errors.js";
import { checkedBridge, checkedStorageId } from "../wire/proxmox-names.js";

/** A role for each kind of path, so that no path gets more than it needs. */
const ROLES = {
  HostlerGuests: [
    "VM.Allocate",
    "VM.Audit",
    "VM.Backup",
    "VM.Config.CPU",
    "VM.Config.Disk",
    "VM.Config.Memory",
    "VM.Config.Network",
    "VM.Config.Options",
    "VM.PowerMgmt",
    "VM.Snapshot",
  ],
  HostlerVolumes: ["Datastore.AllocateSpace", "Datastore.Audit"],
  HostlerStorageEntries: ["Datastore.Allocate"],
  HostlerBridges: ["SDN.Use"],
};

export interface Scope {
  /** Those that hold volumes, backups or the golden image. By default, all. */
  storages?: string[] | undefined;
  /** Those that guests and their backups are plugged into. By default, all of the node's own. */
  bridges?: string[] | undefined;
  /** Whether the agent adds and removes storage entries. */
  managesStorage?: boolean | undefined;
}

export interface Grant {
  path: string;
  role: keyof typeof ROLES;
  privileges: string[];
  /** Whether it must hold beneath the path too. */
  propagate: boolean;
}

/** Guests are granted as a whole. A token that is held to a pool cannot reach the backups of a guest that was lost. */
export function requiredPrivileges({ storages, bridges, managesStorage }: Scope = {}): Grant[] {
  const grant = (path: string, role: Grant["role"], propagate = true): Grant => ({
    path,
    role,
    privileges: [...ROLES[role]],
    propagate,
  });
  const beneath = (parent: string, names: string[] | undefined): string[] =>
    names ? [...new Set(names)].map((name) => `${parent}/${name}`) : [parent];
  return [
    grant("/vms", "HostlerGuests"),
    ...beneath("/storage", storages?.map(checkedStorageId)).map((path) => grant(path, "HostlerVolumes", !storages)),
    // On a storage itself, this would allow deleting any volume.
    ...(managesStorage ? [grant("/storage", "HostlerStorageEntries", false)] : []),
    ...beneath("/sdn/zones/localnetwork", bridges?.map(checkedBridge)).map((path) => grant(path, "HostlerBridges")),
  ];
}

/** Shell lines for root on the host. The last prints the token's secret, once. */
export function setupCommands(scope: Scope = {}, tokenId = "hostler@pve!agent"): string[] {
  const [, user, name] = /^(\w[\w.-]*@[a-z][\w.-]+)!([a-z][\w.-]+)$/i.exec(tokenId) ?? [];
  if (!user || !name) throw new HostlerError("invalid_request", "a token's id must be of the form USER@REALM!NAME");
  const grants = requiredPrivileges(scope);
  const roles = new Set(grants.map(({ role }) => role));
  return [
    ...[...roles].map((role) => `pveum role add ${role} --privs ${ROLES[role].join(",")}`),
    `pveum user add ${user} --comment 'Hostler agent'`,
    ...grants.map(
      ({ path, role, propagate }) =>
        `pveum acl modify ${path} --users ${user} --roles ${role} --propagate ${Number(propagate)}`,
    ),
    // The user has no password and exists for this token alone, so the token takes its rights as they are.
    `pveum user token add ${user} ${name} --privsep 0`,
  ];
}
