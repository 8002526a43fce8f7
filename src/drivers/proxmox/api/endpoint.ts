// Reads where a Proxmox server is and how to trust it. No error quotes a setting: a token may be in the wrong field.
import { X509Certificate } from "node:crypto";
import { createSecureContext, type SecureContext } from "node:tls";
import { readTextFile } from "../../../linux/text-file.js";
import { invalid } from "../../../wire/errors.js";

const PRODUCTS = {
  pve: { name: "Proxmox", port: 8006, scheme: "PVEAPIToken=", separator: "=" },
  pbs: { name: "PBS", port: 8007, scheme: "PBSAPIToken ", separator: ":" },
};

export type Product = keyof typeof PRODUCTS;

export interface EndpointSettings {
  /** `https://HOST[:PORT]`. The port is the product's own unless one is written. */
  url: string;
  /** `USER@REALM!NAME=SECRET`. */
  token: string;
  /** SHA-256 of the server's certificate. Give this or `caFile`. */
  fingerprint?: string | undefined;
  caFile?: string | undefined;
}

export interface Endpoint {
  product: Product;
  /** For messages: `Proxmox at https://HOST:PORT`. */
  name: string;
  host: string;
  port: number;
  /** `USER@REALM!NAME`, which is no secret. */
  tokenId: string;
  secret: string;
  authorization: string;
  trust: { fingerprint: string } | { caFile: string };
  secureContext: SecureContext;
}

export function readEndpoint(product: Product, settings: EndpointSettings): Endpoint {
  const { name, scheme, separator } = PRODUCTS[product];
  const { hostname, port } = readUrl(product, settings.url.trim());
  const [, tokenId, secret] =
    /^(?:P(?:VE|BS)APIToken[= ])?([^:/=]+@[\w.-]+![\w.-]+)[=:](.+)$/.exec(settings.token.trim()) ?? [];
  if (!tokenId || !secret || /[^!-~]/.test(tokenId + secret)) {
    throw invalid(`the ${name} token must be its id and its secret, as USER@REALM!NAME${separator}SECRET`);
  }
  const trust = readTrust(name, settings);
  return {
    product,
    name: `${name} at https://${hostname}:${port}`,
    host: hostname.replace(/^\[|\]$/g, ""),
    port,
    tokenId,
    secret,
    authorization: `${scheme}${tokenId}${separator}${secret}`,
    trust,
    secureContext: createSecureContext({ ca: "caFile" in trust ? readCertificates(trust.caFile) : [] }),
  };
}

/** Takes any case and separators, and what `openssl x509 -fingerprint` prints. Gives Proxmox's own spelling. */
export function readFingerprint(text: string, whose: string): string {
  const digits = text
    .replace(/^\s*(sha-?256)?\s*\(?(fingerprint)?\s*(\(sha-?256\))?\s*[=:]?|[\s:-]/gi, "")
    .toUpperCase();
  if (/^[0-9A-F]{64}$/.test(digits)) return digits.replace(/..(?!$)/g, "$&:");
  throw invalid(`the ${whose} fingerprint must be the SHA-256 of its certificate: 32 pairs of hexadecimal digits`);
}

function readUrl(product: Product, text: string): { hostname: string; port: number } {
  const { name, port } = PRODUCTS[product];
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url?.protocol !== "https:" || url.username || url.password || !/^\/(api2\/json\/?)?$/.test(url.pathname)) {
    throw invalid(`the ${name} URL must be of the form https://HOST:${port}, with no user and no path`);
  }
  // The URL parser drops a written 443.
  return { hostname: url.hostname, port: Number(url.port || (/:443(?:[/?#]|$)/.test(text) ? 443 : port)) };
}

function readTrust(name: string, { fingerprint, caFile }: EndpointSettings): Endpoint["trust"] {
  if (fingerprint && !caFile) return { fingerprint: readFingerprint(fingerprint, name) };
  if (caFile && !fingerprint) return { caFile };
  throw invalid(`give either the fingerprint of ${name}'s certificate or a CA file, and not both`);
}

function readCertificates(caFile: string): string {
  const text = readTextFile(caFile);
  try {
    new X509Certificate(text);
    return text;
  } catch {
    throw invalid(`the CA file ${caFile} holds no PEM certificate; a cluster's is /etc/pve/pve-root-ca.pem`);
  }
}
