import * as z from "zod";
import { HostlerError } from "../../../wire/errors.js";
import type { Client } from "./client.js";
import { text } from "./shapes.js";

/** Proves the URL, the certificate, the token and the node's name, and gives the version of PVE. */
export async function checkConnection(client: Client, signal?: AbortSignal): Promise<{ version: string }> {
  const about = await client.get("/version", z.object({ version: text }), {}, signal);
  const nodes = await client.get("/nodes", z.array(z.object({ node: text })), {}, signal);
  const names = nodes.map(({ node }) => node).sort();
  if (names.includes(client.node)) return about;
  const choices = client.printable(names.join(", "));
  throw new HostlerError(
    "invalid_request",
    `${client.name} has no node "${client.node}"; set [proxmox] node to one of ${choices}`,
  );
}
