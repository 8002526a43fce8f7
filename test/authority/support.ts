import { createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import { Hostler } from "hostler";
import { stringify } from "smol-toml";
import { onTestFinished } from "vitest";
import { HostAgentService } from "../../src/wire/gen/hostagent/v1/hostagent_pb.js";
import { ownAgent } from "../support/agent.js";

export const FORBIDDEN = { code: "forbidden" };

export function configuration(settings, tables = {}) {
  return stringify({ sandbox: { pool: 0 }, agent: { listen: "127.0.0.1:0", ...settings }, ...tables });
}

/** An agent with a TCP listener, and a client of that with a token of every right. */
export async function listening(settings, tables) {
  const agent = await ownAgent({ config: configuration(settings, tables) });
  const url = `http://${(await agent.hostler.info()).listen}`;
  const { token } = await agent.hostler.rpc.host.createToken({});
  const remote = new Hostler({ url, token });
  onTestFinished(() => remote.close());
  const wrenn = createClient(HostAgentService, createConnectTransport({ baseUrl: url, httpVersion: "1.1" }));
  const listSandboxes = () => wrenn.listSandboxes({}, { headers: { authorization: `Bearer ${token}` } });
  return { agent, owner: agent.hostler, remote, url, listSandboxes };
}

export function declared(id, table) {
  return stringify({ instance: [{ id, network: "none", executable: "sleep", args: ["1d"], ...table }] });
}
