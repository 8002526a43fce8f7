import type { IncomingMessage, ServerResponse } from "node:http";
import type { DescMethod, DescService } from "@bufbuild/protobuf";
import { createContextKey, createContextValues, type HandlerContext, type ServiceImpl } from "@connectrpc/connect";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import type { Log } from "../core/log.js";
import { MOST_MESSAGE_BYTES } from "../wire/envelopes.js";
import type { Services } from "../wire/services.js";
import { shareOf, withShare } from "../wire/share.js";
import { SHARE_KEY, withBoundedInput } from "./bounded-input.js";
import { type Handler, isPlain, serveDirectly } from "./direct-path.js";
import { fromThrown, toConnectError } from "./errors.js";
import type { Exchange } from "./front.js";

type ServiceSet = Record<string, DescService>;

/** The handlers that serve one caller. They may use no more of their context than its signal. */
export type Api<Set extends ServiceSet = Services> = { [Key in keyof Set]: ServiceImpl<Set[Key]> };

const GRPC_UNAUTHENTICATED = 16;

/** Serves `services` over Connect, gRPC and gRPC-Web. Each request comes with the handlers for whoever sent it. */
export function rpcServer<Set extends ServiceSet>(
  services: Set,
  log: Log,
): (api: Api<Set>, ...exchange: Exchange) => void {
  const apis = new WeakMap<object, Api<Set>>();
  const apiKey = createContextKey<Api<Set> | undefined>(undefined);
  const handlerOf = (api: Api<Set> | undefined, key: string, method: DescMethod): Handler =>
    guard(method, (api as unknown as Record<string, Record<string, Handler>>)[key]?.[method.localName] as Handler, log);
  const routes = Object.entries(services).flatMap(([key, { methods }]) => methods.map((method) => ({ key, method })));
  const byPath = new Map(routes.map((route) => [`/${route.method.parent.typeName}/${route.method.name}`, route]));
  const adapter = connectNodeAdapter({
    routes: (router) => {
      for (const { key, method } of routes) {
        const handler = (input: unknown, context: HandlerContext): unknown => {
          withShare(context.signal, context.values.get(SHARE_KEY));
          return handlerOf(context.values.get(apiKey), key, method)(input, context);
        };
        router.rpc(method as never, handler as never);
      }
      router.handlers.push(...router.handlers.splice(0).map(withBoundedInput));
    },
    contextValues: (request) => createContextValues().set(apiKey, apis.get(request)).set(SHARE_KEY, shareOf(request)),
    readMaxBytes: MOST_MESSAGE_BYTES,
    // Compressing costs more time than it saves on the links that an agent is reached over.
    compressMinBytes: Number.MAX_SAFE_INTEGER,
  });
  return (api, request, response) => {
    const { key = "", method } = byPath.get(request.url ?? "") ?? {};
    if (method && isPlain(method, request)) {
      const route = { method, handler: handlerOf(api, key, method) };
      serveDirectly(route, request as IncomingMessage, response as ServerResponse);
    } else {
      apis.set(request, api);
      adapter(request, response);
    }
  };
}

/** Handlers throw our errors. This is where they become Connect's. */
function guard({ name, methodKind }: DescMethod, handler: Handler, log: Log): Handler {
  const translate = (thrown: unknown): never => {
    const error = fromThrown(thrown);
    if (error.code === "internal_error") log.error({ rpc: name, err: thrown }, "call failed");
    throw toConnectError(error);
  };
  if (methodKind !== "server_streaming")
    return (input, context) => (async () => handler(input, context))().catch(translate);
  return async function* (input, context) {
    try {
      yield* handler(input, context) as AsyncIterable<unknown>;
    } catch (error) {
      translate(error);
    }
  };
}

export function bearerToken({ headers }: Exchange[0]): string | undefined {
  return /^Bearer +(\S.*)$/i.exec(headers.authorization ?? "")?.[1];
}

/** Answers before the body is read, so that a stranger cannot make us hold one. */
export function turnAway(message: string, ...[request, response]: Exchange): void {
  const type = request.headers["content-type"] ?? "";
  if (type.startsWith("application/grpc")) {
    response.writeHead(200, {
      "content-type": type,
      "grpc-status": GRPC_UNAUTHENTICATED,
      "grpc-message": encodeURIComponent(message),
    });
    response.end();
  } else {
    response.writeHead(401, { "content-type": "application/json", "www-authenticate": "Bearer" });
    response.end(JSON.stringify({ code: "unauthenticated", message }));
  }
}
