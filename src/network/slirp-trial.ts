import { closeSync } from "node:fs";
import { awaitTool } from "../linux/tool.js";
import type { UserNamespace } from "../linux/user-namespace.js";
import { AddressPlan, chooseSubnet } from "./address-plan.js";
import { slirpReady, startSlirp } from "./router/slirp-uplink.js";

/** Starts slirp4netns for an empty network. Root's router needs it only once a firewall appears, which is late to find out. */
export async function trySlirp(ids: UserNamespace, scratch: string): Promise<void> {
  const namespace = await ids.createNetwork();
  try {
    const slirp = startSlirp(scratch, new AddressPlan(chooseSubnet([], undefined, undefined)), namespace);
    const ended = awaitTool(slirp, "close", { purpose: "end" });
    await slirpReady(slirp).finally(() => {
      slirp.kill("SIGKILL");
      return ended;
    });
  } finally {
    closeSync(namespace);
  }
}
