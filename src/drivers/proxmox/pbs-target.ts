// A `[[storage]]` of type pbs.
import * as z from "zod";
import type { TargetSpec } from "../../storage/targets/target.js";
import { HostlerError } from "../../wire/errors.js";
import { Client, path } from "./api/client.js";
import { readFingerprint } from "./api/endpoint.js";
import type { Datastore } from "./api/pbs.js";
import type { PbsLogin } from "./api/storage-entries.js";

const DURABLE_ID = /^(\[[\da-f:]+\]|[\w.-]+)(?::(\d{1,5}))?:([\w.-]+)(?:\/([\w./-]+))?\+(.+)$/i;

export interface PbsTarget extends Datastore {
  server: string;
  port: number | undefined;
  login: PbsLogin;
  client: Client;
}

export function pbsTarget({ id, durableId, credentials: { username = "", password = "" } }: TargetSpec): PbsTarget {
  const [, host, port, datastore, namespace, written = ""] = DURABLE_ID.exec(durableId) ?? [];
  if (!host || !datastore) {
    const form = '"HOST[:PORT]:DATASTORE[/NAMESPACE]+FINGERPRINT"';
    throw new HostlerError("invalid_request", `the durable_id of the storage "${id}" must be like ${form}`);
  }
  if (!username.includes("!") || !password) {
    const form = 'creds = { username = "USER@REALM!NAME", password = "SECRET" }';
    throw new HostlerError("invalid_request", `the storage "${id}" needs an API token of PBS: ${form}`);
  }
  const fingerprint = readFingerprint(written, "PBS");
  const url = `https://${host}${port ? `:${port}` : ""}`;
  return {
    ...{ datastore, namespace, server: host.replace(/^\[|\]$/g, ""), port: port ? Number(port) : undefined },
    login: { username, password, fingerprint },
    client: new Client("pbs", { url, fingerprint, token: `${username}:${password}` }),
  };
}

/** Proves the certificate, the token and the datastore, with one request that writes nothing. */
export async function reachPbs(spec: TargetSpec, signal: AbortSignal): Promise<void> {
  const { client, datastore } = pbsTarget(spec);
  await client.get(path`/admin/datastore/${datastore}/status`, z.unknown(), {}, signal);
}
