// What the agent's Proxmox token must be allowed, and the commands that make one.
import { HostlerError } from "../wire/errors.js";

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

export interface Grant {
  path: string;
  role: keyof typeof ROLES;
  privileges: string[];
  /** Whether it must hold beneath the path too. */
  propagate: boolean;
}

/** Guests are granted as a whole. A token that is held to a pool cannot reach the backups of a guest that was lost. */
export const GRANTS: readonly Grant[] = [
  grant("/vms", "HostlerGuests"),
  grant("/storage", "HostlerVolumes"),
  // On a storage itself, this would allow deleting any volume.
  grant("/storage", "HostlerStorageEntries", false),
  grant("/sdn/zones/localnetwork", "HostlerBridges"),
];

function grant(path: string, role: Grant["role"], propagate = true): Grant {
  return { path, role, privileges: ROLES[role], propagate };
}

/** Shell lines for root on the host. The last prints the token's secret, once. */
export function setupCommands(tokenId: string): string[] {
  const [, user, name] = /^(\w[\w.-]*@[a-z][\w.-]+)!([a-z][\w.-]+)$/i.exec(tokenId) ?? [];
  if (!user || !name) throw new HostlerError("invalid_request", "a token's id must be of the form USER@REALM!NAME");
  return [
    ...GRANTS.map(({ role, privileges }) => `pveum role add ${role} --privs ${privileges.join(",")}`),
    `pveum user add ${user} --comment 'Hostler agent'`,
    ...GRANTS.map(
      ({ path, role, propagate }) =>
        `pveum acl modify ${path} --users ${user} --roles ${role} --propagate ${Number(propagate)}`,
    ),
    // The user has no password and exists for this token alone, so the token takes its rights as they are.
    `pveum user token add ${user} ${name} --privsep 0`,
  ];
}
