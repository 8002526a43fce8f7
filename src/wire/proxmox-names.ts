import { HostlerError } from "./errors.js";

export function checkedStorageId(id: string): string {
  if (/^[a-z][\w.-]*[a-z\d]$/i.test(id)) return id;
  throw new HostlerError(
    "invalid_request",
    `${JSON.stringify(id)} cannot name a Proxmox storage; use letters, digits and _ . -, from a letter to a letter or digit`,
  );
}

export function checkedBridge(name: string): string {
  if (/^\w[\w.-]*$/.test(name)) return name;
  throw new HostlerError("invalid_request", `${JSON.stringify(name)} is not the name of a bridge, such as vmbr0`);
}
