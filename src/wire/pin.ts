// A hub that has its own certificate puts a hash of the public key at the end of every token.

export const TOKEN_PREFIXES = { api: "e2b_", join: "join_" } as const;

export function pinIn(token: string | undefined): string | undefined {
  return /^[a-z0-9]+_[0-9a-f]{48}([0-9a-f]{64})$/.exec(token?.trim() ?? "")?.[1];
}

/** Of a certificate in PEM or DER. It is of the key alone, so it outlasts a renewal. */
export function pinOf(certificate: string | Buffer): string {
  // Most runs of the CLI have no use for this module, which is slow to load.
  const { createHash, X509Certificate } = process.getBuiltinModule("node:crypto");
  const key = new X509Certificate(certificate).publicKey.export({ type: "spki", format: "der" });
  return createHash("sha256").update(key).digest("hex");
}
