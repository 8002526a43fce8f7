import { HostlerError } from "../../src/wire/errors.js";
import { formatBytes } from "../../src/wire/limits.js";

const DOWNLOAD_START_MS = 60_000;

/** As plain bytes: a blob has the console's origin, so it must never be taken for a page. */
export function saveAs(name: string, parts: BlobPart[]): void {
  const href = URL.createObjectURL(new Blob(parts, { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), DOWNLOAD_START_MS);
}

export async function bytesOf(file: File, most: number): Promise<Uint8Array> {
  if (file.size <= most) return new Uint8Array(await file.arrayBuffer());
  throw new HostlerError("limit_exceeded", `"${file.name}" is over ${formatBytes(most)}; choose another file`);
}
