// Without this method, which Node has from version 25, protobuf's JSON encoder builds base64 one character at a time, at
// over 40 bytes of heap for each byte. It looks for the method as it loads, so a server imports this file first.

interface Options {
  alphabet?: "base64" | "base64url";
  omitPadding?: boolean;
}

function toBase64(this: Uint8Array, { alphabet = "base64", omitPadding = false }: Options = {}): string {
  const text = Buffer.from(this.buffer, this.byteOffset, this.byteLength).toString(alphabet);
  return omitPadding
    ? text.slice(0, Math.ceil((4 * this.length) / 3))
    : text.padEnd(4 * Math.ceil(this.length / 3), "=");
}

if (!("toBase64" in Uint8Array.prototype))
  Object.defineProperty(Uint8Array.prototype, "toBase64", { value: toBase64, writable: true, configurable: true });
