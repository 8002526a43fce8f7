import { HostlerError } from "./errors.js";

export const TUNNEL_UNIT = "hostler-cloudflared.service";
export const TUNNEL_UNIT_FILE = `/etc/systemd/system/${TUNNEL_UNIT}`;
export const TUNNEL_TOKEN_FILE = "/etc/hostler-tunnel.env";

function isToken(text: string): boolean {
  try {
    const { a: account, t: tunnel, s: secret } = JSON.parse(Buffer.from(text, "base64").toString());
    return [account, tunnel, secret].every((part) => typeof part === "string" && part !== "");
  } catch {
    return false;
  }
}

/** Gives it back as bare base64, which is safe in a systemd environment file. The error never quotes it. */
export function requireTunnelToken(written: unknown): string {
  const token = typeof written === "string" ? written.trim() : "";
  if (/^[A-Za-z0-9+/]{1,4096}={0,2}$/.test(token) && isToken(token)) return token;
  throw new HostlerError(
    "invalid_request",
    'this is not a tunnel token; give only the long word, starting with "eyJ", from the tunnel\'s install command',
  );
}
