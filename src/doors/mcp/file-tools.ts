import { isUtf8 } from "node:buffer";
import { posix } from "node:path";
import * as z from "zod";
import type { Files } from "../../sdk/files.js";
import { HostlerError } from "../../wire/errors.js";
import { MiB } from "../../wire/limits.js";
import { type Answer, SHOWN_BYTES, sandboxId, tool } from "./tool.js";

const MOST_IMAGE_BYTES = 2 * MiB;
const MOST_ENTRIES = 300;
/** A pipe or a device may never end. */
const READ_MS = 60_000;
const IMAGE_TYPES = new Map(
  Object.entries({ ".png": "png", ".jpg": "jpeg", ".jpeg": "jpeg", ".gif": "gif", ".webp": "webp" }),
);

const path = z.string().min(1).describe("Absolute, or from where commands start");
const encoding = z.enum(["utf8", "base64"]).default("utf8");

async function sliceOf(files: Files, file: string, start: number, end: number, caller: AbortSignal): Promise<Buffer> {
  const parts: Uint8Array[] = [];
  let at = 0;
  for await (const chunk of files.stream(file, { signal: AbortSignal.any([caller, AbortSignal.timeout(READ_MS)]) })) {
    if (at + chunk.length > start) parts.push(chunk.subarray(Math.max(0, start - at), end - at));
    at += chunk.length;
    if (at >= end) break;
  }
  return Buffer.concat(parts);
}

/** `bytes` has more than can be shown if the file goes on. */
function partOf(bytes: Buffer, offset: number, as: "utf8" | "base64"): Answer {
  let end = Math.min(bytes.length, SHOWN_BYTES);
  // The next part begins with a whole character.
  while (as === "utf8" && end > SHOWN_BYTES - 3 && ((bytes[end] ?? 0) & 0xc0) === 0x80) end--;
  const shown = bytes.subarray(0, end);
  if (as === "utf8" && (!isUtf8(shown) || shown.includes(0)))
    throw new HostlerError("invalid_request", 'this is not UTF-8 text; read it with the encoding "base64"');
  const note = `[file cut: these are the bytes from ${offset}; read on with offset ${offset + end}]`;
  return {
    content: [shown.toString(as), ...(end < bytes.length ? [note] : [])].map((text) => ({ type: "text", text })),
  };
}

export const fileTools = {
  read_file: tool({
    description: "Read a file in a sandbox. A long one comes in parts, and a picture as an image.",
    input: { sandbox: sandboxId, path, offset: z.int().min(0).default(0).describe("In bytes"), encoding },
    annotations: { readOnlyHint: true, openWorldHint: false },
    run: async (session, { sandbox, path, offset, encoding }, signal) => {
      const { files } = session.get(sandbox);
      const type = encoding === "utf8" && offset === 0 && IMAGE_TYPES.get(posix.extname(path).toLowerCase());
      const bytes = await sliceOf(files, path, offset, offset + (type ? MOST_IMAGE_BYTES : SHOWN_BYTES) + 1, signal);
      if (!type || isUtf8(bytes)) return partOf(bytes, offset, encoding);
      if (bytes.length > MOST_IMAGE_BYTES)
        throw new HostlerError("limit_exceeded", "this picture is over 2 MiB; make a smaller copy");
      return { content: [{ type: "image", mimeType: `image/${type}`, data: bytes.toString("base64") }] };
    },
  }),
  write_file: tool({
    description: "Write a file in a sandbox, in place of any that is there. Missing folders are made.",
    input: { sandbox: sandboxId, path, content: z.string(), encoding, append: z.boolean().default(false) },
    annotations: { destructiveHint: true, openWorldHint: false },
    run: async (session, { sandbox, path, content, encoding, append }, signal) => {
      if (encoding === "base64" && !/^[\w+/\s-]*={0,2}\s*$/.test(content))
        throw new HostlerError("invalid_request", "the content is not base64; for text, leave the encoding out");
      const bytes = Buffer.from(content, encoding);
      await session.get(sandbox).files.write(path, bytes, { append, signal });
      return `wrote ${bytes.length} bytes to ${path}`;
    },
  }),
  list_files: tool({
    description: "List a folder in a sandbox: type, size in bytes and path.",
    input: { sandbox: sandboxId, path: path.default("."), depth: z.int().min(1).max(16).default(1) },
    annotations: { readOnlyHint: true, openWorldHint: false },
    run: async (session, { sandbox, path, depth }, signal) => {
      const entries = await session.get(sandbox).files.list(path, { depth, signal });
      const lines = entries
        .slice(0, MOST_ENTRIES)
        .map((entry) => `${entry.type} ${entry.size} ${JSON.stringify(entry.path)}`);
      if (entries.length > MOST_ENTRIES)
        lines.push(`[listing cut: ${entries.length - MOST_ENTRIES} more; list a folder further down, or run find]`);
      return lines.join("\n") || "the folder is empty";
    },
  }),
};
