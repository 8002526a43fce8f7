// The escrow that a hub keeps: every key wrapped with the recovery code, and a text that is sealed with the first key.
import * as z from "zod";
import { HostlerError } from "../../wire/errors.js";
import { parseJson } from "../../wire/json.js";
import { decrypt, encrypt } from "./derived.js";
import { escrowSchema, unwrap } from "./escrow.js";
import type { Key } from "./keyring.js";

const FORMAT = 1;
const CONTEXT = "escrow at the hub";
const schema = z.object({ format: z.literal(FORMAT), keys: z.array(escrowSchema).max(64), sealed: z.base64() });

export function sealEscrow(keys: [Key, ...Key[]], contents: string): string {
  const sealed = encrypt(keys[0], CONTEXT, Buffer.from(contents)).toString("base64");
  return JSON.stringify({ format: FORMAT, keys: keys.map(({ escrow }) => escrow), sealed });
}

export function openEscrow(text: string, code: string): { keys: Key[]; contents: string } {
  const stored = schema.safeParse(parseJson(Buffer.from(text), "the hub's escrow")).data;
  if (!stored)
    throw new HostlerError("unsupported", "the hub's escrow is damaged, or from a newer Hostler; upgrade this one");
  const keys = stored.keys.flatMap((escrow) => {
    const password = unwrap(escrow, code);
    return password === undefined ? [] : { password, escrow };
  });
  const contents = keys.map((key) => decrypt(key, CONTEXT, Buffer.from(stored.sealed, "base64"))).find(Boolean);
  if (contents) return { keys, contents: contents.toString() };
  throw new HostlerError("forbidden", "that is not the recovery code of the lost host, or it has been renewed since");
}
