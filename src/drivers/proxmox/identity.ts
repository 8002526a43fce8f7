// What a guest must not share with the one whose archive it was made from. Proxmox itself renews the MACs.
import type { Config, ConfigChanges } from "./api/config.js";
import { formatProperties, parseProperties } from "./api/properties.js";

export function hostnameOf(id: string): string {
  const name = id.slice(0, 63).replace(/[^a-z\d]+/g, "-");
  return name.replace(/^-|-$/g, "") || "guest";
}

/** Turns static addresses into automatic ones, and plugs the first interface into `bridge`. */
export function withoutAddresses(config: Config, bridge: string | undefined): ConfigChanges {
  const interfaces = Object.entries(config).filter(([key]) => /^net\d+$/.test(key));
  return Object.fromEntries(
    interfaces.map(([key, value]) => {
      const old = parseProperties(value);
      const changes = {
        ...(old.ip?.includes("/") && { ip: "dhcp", gw: undefined }),
        ...(old.ip6?.includes("/") && { ip6: "auto", gw6: undefined }),
        ...(bridge && key === "net0" && { bridge }),
      };
      return [key, formatProperties({ ...old, ...changes })];
    }),
  );
}
