import { HostlerError } from "../wire/errors.js";
import { GUEST_INTERFACE } from "../wire/guest-boot.js";
import { single } from "../wire/ipv4.js";
import { type Interfaces, setNetworkOption } from "./interfaces.js";

/**
 * Sets up a guest's end of its link, from inside its network namespace, in place of what a clone's original had. The
 * link has no ARP, so that only the router decides when the guest counts as present.
 */
export function addressGuest(inside: Interfaces, addresses: { address: number; gateway: number } | undefined): void {
  const link = inside.indexOf(GUEST_INTERFACE);
  if (link === undefined) {
    throw new HostlerError("unsupported", "the guest has no network device; use a kernel that has virtio_net");
  }
  while (inside.removeAddress(link));
  if (!addresses) return;
  setNetworkOption(`ipv6/conf/${GUEST_INTERFACE}/disable_ipv6`, 1);
  inside.bringUp(GUEST_INTERFACE, { arp: false });
  inside.addAddress(link, single(addresses.address));
  inside.setRoute({ base: 0, bits: 0 }, { link, gateway: addresses.gateway });
}
