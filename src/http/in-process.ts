import { create, type DescMethod } from "@bufbuild/protobuf";
import { type Clients, SERVICES } from "../wire/services.js";
import type { Handler } from "./direct-path.js";
import { fromThrown } from "./errors.js";
import type { Api } from "./rpc.js";

/** Calls handlers as a client would, with nothing encoded. So one door can stand before an agent's API or a hub's. */
export function inProcess(api: Api): Clients {
  const clients = Object.entries(SERVICES).map(([key, { methods }]) => {
    const handlers = api[key as keyof Api] as unknown as Record<string, Handler>;
    const calls = methods.map((method) => [method.localName, callOf(method, handlers[method.localName] as Handler)]);
    return [key, Object.fromEntries(calls)];
  });
  return Object.fromEntries(clients);
}

function callOf({ methodKind, input, output }: DescMethod, handler: Handler): unknown {
  async function* completed(messages: AsyncIterable<never>): AsyncGenerator<unknown> {
    for await (const message of messages) yield create(input, message);
  }
  const call = (given: never, { signal = new AbortController().signal } = {}): unknown =>
    handler(methodKind === "client_streaming" ? completed(given) : create(input, given), { signal });
  if (methodKind === "server_streaming") {
    return async function* (...args: Parameters<typeof call>) {
      try {
        for await (const message of call(...args) as AsyncIterable<never>) yield create(output, message);
      } catch (error) {
        throw fromThrown(error);
      }
    };
  }
  return async (...args: Parameters<typeof call>) => {
    try {
      return create(output, (await call(...args)) as never);
    } catch (error) {
      throw fromThrown(error);
    }
  };
}
