// Connect's adapter decodes whatever fits its size limit, and has no hook before that. So its input passes through here,
// and both its input and its output are counted against the call's share of the memory budget.
import type { DescMessage } from "@bufbuild/protobuf";
import { createContextKey } from "@connectrpc/connect";
import {
  compressedFlag,
  readAllBytes,
  transformSplitEnvelope,
  type UniversalHandler,
  type UniversalServerRequest,
} from "@connectrpc/connect/protocol";
import { compressionBrotli, compressionGzip } from "@connectrpc/connect-node";
import { holdReply } from "../wire/bodies.js";
import { NO_BYTES, slices } from "../wire/bytes.js";
import { END_OF_STREAM, envelope, isProgress, MOST_MESSAGE_BYTES, PROGRESS_BYTES } from "../wire/envelopes.js";
import { HostlerError } from "../wire/errors.js";
import { costOfValues, requireBoundedJson } from "../wire/json.js";
import { KiB } from "../wire/limits.js";
import { decodingCost } from "../wire/protobuf.js";
import { type Share, UNCOUNTED } from "../wire/share.js";
import { toConnectError } from "./errors.js";
import { COPIES, HTTP2_WINDOW_BYTES } from "./shares.js";

/** A compressed message that holds no more than this needs no room for the largest. */
const MODEST_BYTES = 32 * KiB;

export const SHARE_KEY = createContextKey<Share>(UNCOUNTED);

type Chunks = AsyncIterable<Uint8Array>;

export function withBoundedInput(handler: UniversalHandler): UniversalHandler {
  const bounded = async (request: UniversalServerRequest): ReturnType<UniversalHandler> => {
    const share = request.contextValues?.get(SHARE_KEY) ?? UNCOUNTED;
    const response = await handler({ ...request, body: translating(checked(handler.method.input, request, share)) });
    const isStream = handler.method.methodKind === "server_streaming";
    return response.body
      ? { ...response, body: (isStream ? countedStream : countedReply)(response.body, share) }
      : response;
  };
  return Object.assign(bounded, handler);
}

async function* countedStream(messages: Chunks, share: Share): AsyncGenerator<Uint8Array> {
  for await (const message of messages) {
    share.queue(2 * message.length);
    yield message;
    share.queue(-2 * message.length);
  }
}

async function* countedReply(parts: Chunks, share: Share): AsyncGenerator<Uint8Array> {
  for await (const part of parts) {
    holdReply(share, part.length);
    for (const slice of slices(part, PROGRESS_BYTES)) {
      share.awaitPeer(true);
      yield slice;
    }
  }
}

async function* translating(chunks: Chunks): AsyncGenerator<Uint8Array> {
  try {
    yield* chunks;
  } catch (error) {
    throw error instanceof HostlerError ? toConnectError(error) : error;
  }
}

/** Passes each chunk on once there is room for it. */
async function* reserving({ body, httpVersion }: UniversalServerRequest, share: Share): AsyncGenerator<Uint8Array> {
  const unread = httpVersion.startsWith("2") ? HTTP2_WINDOW_BYTES : 0;
  // Leaving a loop over the body would cut the connection, and the caller would not learn why it was refused.
  const chunks = (body as Chunks)[Symbol.asyncIterator]();
  let total = 0;
  for (let next = await chunks.next(); !next.done; next = await chunks.next()) {
    const { length } = next.value;
    const room = share.reserve("request", length);
    total += length;
    if (room) {
      share.awaitPeer(false);
      share.queue(unread);
      await room;
      share.queue(-unread);
    }
    if (room || isProgress(total, length)) share.awaitPeer(true);
    yield next.value;
  }
}

async function* checked(
  schema: DescMessage,
  request: UniversalServerRequest,
  share: Share,
): AsyncGenerator<Uint8Array> {
  const { header } = request;
  const [, framing, format] =
    /^application\/(grpc|connect)?.*?(json|$)/.exec(header.get("content-type")?.toLowerCase() ?? "") ?? [];
  const encoding = header.get(
    framing === "grpc" ? "grpc-encoding" : framing ? "connect-content-encoding" : "content-encoding",
  );
  const compression = [compressionGzip, compressionBrotli].find(({ name }) => name === encoding);
  if (share !== UNCOUNTED) share.copies = format ? COPIES.json : COPIES.binary;
  /** Returns how much more than its bytes it has reserved for the message. */
  const check = async (flags: number, data: Uint8Array): Promise<number> => {
    share.awaitPeer(false);
    const plain = compression && flags & compressedFlag ? await inflate(compression, data, share) : data;
    const isJson = format || flags & END_OF_STREAM;
    const cost = isJson ? costOfValues(requireBoundedJson(plain, "the message")) : decodingCost(schema, plain);
    // Values are decoded once, however often the bytes are copied.
    const once = Math.ceil(cost / share.copies);
    await share.reserve("request", once);
    return once + (plain === data ? 0 : plain.length);
  };
  const body = reserving(request, share);
  if (framing) {
    let isFirst = true;
    for await (const { flags, data } of transformSplitEnvelope(MOST_MESSAGE_BYTES)(body)) {
      const more = await check(flags, data);
      const head = envelope(flags, NO_BYTES, data.length);
      yield* [head, data];
      // A handler keeps the first message, which says what the call is about.
      if (!isFirst) share.release("request", head.length + data.length + more);
      isFirst = false;
    }
  } else {
    const whole = await readAllBytes(body, MOST_MESSAGE_BYTES, header.get("content-length"));
    await check(compressedFlag, whole);
    yield whole;
  }
}

/** Reserves room for the result. Its size is not known in advance, so a large one first needs room for the largest. */
async function inflate(compression: typeof compressionGzip, data: Uint8Array, share: Share): Promise<Uint8Array> {
  const modest = await compression.decompress(data, MODEST_BYTES).catch(() => undefined);
  await share.reserve("request", modest?.length ?? MOST_MESSAGE_BYTES);
  if (modest) return modest;
  const plain = await compression.decompress(data, MOST_MESSAGE_BYTES);
  share.release("request", MOST_MESSAGE_BYTES - plain.length);
  return plain;
}
