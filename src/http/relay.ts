// Handlers that do their work by passing a call on, whatever its kind.
import type { DescMethod, DescService } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
import { opening } from "./streams.js";

type Context = { signal: AbortSignal };

/** Sees a call's first message, which it may change, and gives the handlers or the client to pass it to. */
export type Chooser = (request: object, method: DescMethod, context: Context) => object | Promise<object>;

export function relayed<S extends DescService>(service: S, choose: Chooser): ServiceImpl<S> {
  const handlers = service.methods.map((method) => {
    const pass = async (first: object, input: unknown, context: Context): Promise<unknown> => {
      const next = (await choose(first, method, context)) as Record<
        string,
        (input: unknown, context: Context) => unknown
      >;
      return next[method.localName]?.(input, context);
    };
    const kinds = {
      unary: (request: object, context: Context) => pass(request, request, context),
      server_streaming: async function* (request: object, context: Context) {
        yield* (await pass(request, request, context)) as AsyncIterable<unknown>;
      },
      client_streaming: async (requests: AsyncIterable<object>, context: Context) => {
        const [first, rest] = await opening(requests);
        return pass(first, rejoined(first, rest), context);
      },
    };
    return [method.localName, kinds[method.methodKind as keyof typeof kinds]];
  });
  return Object.fromEntries(handlers);
}

async function* rejoined<T>(first: T, rest: AsyncIterable<T>): AsyncGenerator<T> {
  yield first;
  yield* rest;
}
