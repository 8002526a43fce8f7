// Connect's adapter decodes whatever fits its size limit, and has no hook before that. So its input passes through here.
import type { DescMessage } from "@bufbuild/protobuf";
import {
  compressedFlag,
  readAllBytes,
  transformSplitEnvelope,
  type UniversalHandler,
  type UniversalServerRequest,
} from "@connectrpc/connect/protocol";
import { compressionBrotli, compressionGzip } from "@connectrpc/connect-node";
import { NO_BYTES } from "../wire/bytes.js";
import { END_OF_STREAM, envelope, MOST_MESSAGE_BYTES } from "../wire/envelopes.js";
import { HostlerError } from "../wire/errors.js";
import { requireBoundedJson } from "../wire/json.js";
import { requireBoundedMessage } from "../wire/protobuf.js";
import { toConnectError } from "./errors.js";

export function withBoundedInput(handler: UniversalHandler): UniversalHandler {
  const bounded = (request: UniversalServerRequest): ReturnType<UniversalHandler> =>
    handler({
      ...request,
      body: checked(handler.method.input, request.header, request.body as AsyncIterable<Uint8Array>),
    });
  return Object.assign(bounded, handler);
}

async function* checked(
  schema: DescMessage,
  header: Headers,
  body: AsyncIterable<Uint8Array>,
): AsyncGenerator<Uint8Array> {
  const [, framing, format] =
    /^application\/(grpc|connect)?.*?(json|$)/.exec(header.get("content-type")?.toLowerCase() ?? "") ?? [];
  const encoding = header.get(
    framing === "grpc" ? "grpc-encoding" : framing ? "connect-content-encoding" : "content-encoding",
  );
  const compression = [compressionGzip, compressionBrotli].find(({ name }) => name === encoding);
  const check = async (flags: number, data: Uint8Array): Promise<void> => {
    const plain = compression && flags & compressedFlag ? await compression.decompress(data, MOST_MESSAGE_BYTES) : data;
    try {
      if (format || flags & END_OF_STREAM) requireBoundedJson(plain, "the message");
      else requireBoundedMessage(schema, plain);
    } catch (error) {
      throw toConnectError(HostlerError.from(error));
    }
  };
  if (framing) {
    for await (const { flags, data } of transformSplitEnvelope(MOST_MESSAGE_BYTES)(body)) {
      await check(flags, data);
      yield* [envelope(flags, NO_BYTES, data.length), data];
    }
  } else {
    const whole = await readAllBytes(body, MOST_MESSAGE_BYTES, header.get("content-length"));
    await check(compressedFlag, whole);
    yield whole;
  }
}
