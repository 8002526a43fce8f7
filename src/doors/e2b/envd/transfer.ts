// `/files`: the content of files, for the SDK and for whoever has a signed URL.
import { posix } from "node:path";
import { pipeline, Readable } from "node:stream";
import { createGunzip } from "node:zlib";
import { noteBuffered } from "../../../linux/garbage.js";
import { errnoOf, invalid, messageOf } from "../../../wire/errors.js";
import { limits } from "../../../wire/limits.js";
import { type Entered, enterByToken, type Signatures } from "../access.js";
import type { Call } from "../call.js";
import { envdStatus } from "../failures.js";
import { METADATA_PREFIX, placeOf } from "./entries.js";
import { partsOf } from "./multipart.js";

const METADATA_HEADER = "x-metadata-";

export async function serveFiles(call: Call, id: string | undefined, signatures: Signatures): Promise<void> {
  const { query, request, response } = call;
  // Pages use signed URLs. No cookie counts here, so a page can do nothing that its author could not.
  response.setHeader("access-control-allow-origin", "*");
  try {
    if (request.method === "OPTIONS") {
      response
        .writeHead(204, { "access-control-allow-methods": "GET, POST", "access-control-allow-headers": "*" })
        .end();
      return;
    }
    if (request.method !== "GET" && request.method !== "POST") throw invalid("/files takes GET and POST");
    const [path, user, signature] = [query.get("path") ?? "", query.get("username") ?? "", query.get("signature")];
    const operation = request.method === "GET" ? "read" : "write";
    const entered = await (signature === null
      ? enterByToken(call.backend, id, call.header("x-access-token"))
      : signatures.enter(
          { signature, path, operation, user, expiry: query.get("signature_expiration") },
          id ?? query.get("sandbox") ?? undefined,
        ));
    await (operation === "read" ? download : upload)(call, entered, path, user);
  } catch (error) {
    call.fail(error, envdStatus);
  }
}

async function download(call: Call, { api, sandbox }: Entered, path: string, user: string): Promise<void> {
  const { response, signal } = call;
  // The file is a guest's, and must never become a page of the origin that it is served from.
  const headers = {
    "content-type": "application/octet-stream",
    "content-disposition": `attachment; filename*=UTF-8''${encodeURIComponent(posix.basename(path)).replace(/['()*]/g, escapeByte)}`,
    "x-content-type-options": "nosniff",
    "cache-control": "no-store",
  };
  for await (const { data } of api.files.read({ sandbox: sandbox.id, path, user }, { signal })) {
    if (!response.headersSent) response.writeHead(200, headers);
    await call.write(data);
  }
  if (!response.headersSent) response.writeHead(200, { ...headers, "content-length": 0 });
  response.end();
}

function escapeByte(character: string): string {
  return `%${character.charCodeAt(0).toString(16)}`;
}

async function upload(
  call: Call,
  { api, sandbox: { id: sandbox } }: Entered,
  named: string,
  user: string,
): Promise<void> {
  const { signal } = call;
  const metadata = Object.fromEntries(
    Object.keys(call.request.headers)
      .filter((name) => name.startsWith(METADATA_HEADER))
      .map((name) => [METADATA_PREFIX + name.slice(METADATA_HEADER.length), call.header(name) ?? ""]),
  );
  const save = async (path: string, content: AsyncIterable<Uint8Array>): Promise<object> => {
    if (!path) throw invalid("name the file with path in the URL, or with a filename in a form");
    async function* messages(): AsyncGenerator<object> {
      yield { sandbox, path, user, metadata, clearMetadata: METADATA_PREFIX };
      for await (const data of content) {
        noteBuffered(data.length);
        yield { data };
      }
    }
    await api.files.write(messages(), { signal });
    return { ...placeOf(await api.files.stat({ sandbox, path, user, followLinks: true }, { signal })), type: "file" };
  };

  const type = call.header("content-type") ?? "";
  if (!/^multipart\/form-data/i.test(type)) return call.reply(200, [await save(named, decoded(call))]);
  const written: object[] = [];
  for await (const { name, filename = "", content } of partsOf(type, decoded(call))) {
    if (name !== "file") continue;
    if (named && written.length > 0)
      throw invalid("a URL with a path takes one file; leave the path out to send several");
    if (written.length >= limits.listedEntries) throw invalid(`a form has at most ${limits.listedEntries} files`);
    written.push(await save(named || filename, content));
  }
  if (written.length === 0) throw invalid('the form has no part called "file"');
  call.reply(200, written);
}

async function* decoded(call: Call): AsyncGenerator<Uint8Array, void> {
  const encoding = call.header("content-encoding")?.toLowerCase() ?? "identity";
  if (encoding === "identity") return yield* call.body();
  if (encoding !== "gzip") throw invalid("Content-Encoding must be gzip, or be left out");
  try {
    // A failure of either stream reaches the reader of the last.
    yield* pipeline(Readable.from(call.body(), { objectMode: false }), createGunzip({ chunkSize: 1 << 16 }), () => {});
  } catch (error) {
    throw errnoOf(error)?.startsWith("Z_") ? invalid(`the body is not gzip: ${messageOf(error)}`) : error;
  }
}
