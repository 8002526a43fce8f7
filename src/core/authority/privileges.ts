// What a workload needs of the host. A create and desired state are judged by the same list.
import type { Action } from "../../wire/actions.js";
import { isPrivate } from "../../wire/ipv4.js";
import { FIRST_OPEN_PORT, type Port, parsePolicy } from "../../wire/network.js";
import type { Core } from "../parts.js";
import { namesHostFile, type Secrets } from "../secrets.js";
import { isInstancesDisk, type Template } from "../template.js";
import type { Target } from "./policy.js";
import type { Principal } from "./principal.js";

/** As much of a workload's spec as has been resolved. */
export interface Resolved {
  mounts?: { source: string; readOnly?: boolean }[] | undefined;
  secrets?: Secrets | undefined;
  network?: string | undefined;
  ports?: Port[];
  /** Whether its image shows folders of the host, whatever the image is called. */
  showsHost?: boolean;
  template?: Template | undefined;
}

export interface Privilege {
  action: Extract<
    Action,
    "mount-host-path" | "read-host-secret" | "allow-private-range" | "publish-low-port" | `use-${string}`
  >;
  target?: Target;
}

export function privilegesOf(core: Pick<Core, "volumes">, spec: Resolved): Privilege[] {
  const { mounts = [], ports = [], template } = spec;
  const policy = parsePolicy(spec.network || "public");
  const volumes = mounts.filter(({ source }) => !source.startsWith("/"));
  const needed: (Privilege | false | undefined)[] = [
    volumes.length < mounts.length && { action: "mount-host-path" },
    namesHostFile(spec.secrets) && { action: "read-host-secret" },
    ...volumes.map(({ source: id, readOnly }): Privilege => {
      const changed = readOnly ? undefined : core.volumes.find(id);
      return { action: "use-resource", target: { kind: "volume", id, changed } };
    }),
    spec.showsHost && { action: "use-host-image" },
    template &&
      isInstancesDisk(template) && { action: "use-old-disk", target: { kind: "instance", id: template.sandbox } },
    policy.is === "allow" && policy.ranges.some(isPrivate) && { action: "allow-private-range" },
    ports.some(({ hostPort }) => hostPort > 0 && hostPort < FIRST_OPEN_PORT) && { action: "publish-low-port" },
  ];
  return needed.flatMap((privilege) => privilege || []);
}

export function requirePrivileges(core: Core, caller: Principal, spec: Resolved): void {
  for (const { action, target } of privilegesOf(core, spec)) core.authority.authorise(caller, action, target);
}

/** What an instance's `image` stands for on this host, where a template comes before an image of the same name. */
export function resolveImage({ templates, images }: Core, name: string): Resolved {
  const template = templates.get(name);
  return { template, showsHost: template ? template.origin.image.hostMounts.length > 0 : images.showsHost(name) };
}
