import type { DescService } from "@bufbuild/protobuf";
import type { ConnectRouter, HandlerContext, ServiceImpl } from "@connectrpc/connect";
import type { Check } from "../../core/driver.js";
import type { Caller } from "../../core/gate.js";
import type { Log } from "../../core/log.js";
import type { Core } from "../../core/parts.js";
import type { Tokens } from "../../core/tokens.js";
import { fromConnectError, toConnectError } from "../../wire/rpc-errors.js";

/** What the services need of the agent as a whole. */
export interface AgentControls {
  tokens: Tokens;
  listenAddress(): string;
  diagnose(): Promise<Check[]>;
  /** Returns at once, so that the call which asked can be answered. */
  stop(options: { destroySandboxes: boolean }): void;
}

/** One listener's view of the agent. Everybody who gets through that listener is the same `caller`. */
export interface Door {
  core: Core;
  caller: Caller;
  agent: AgentControls;
}

type Handler = (input: unknown, context: HandlerContext) => unknown;

/** Registers a service whose handlers throw our errors. */
export function serve<S extends DescService>(
  router: ConnectRouter,
  log: Log,
  service: S,
  handlers: ServiceImpl<S>,
): void {
  const guarded = service.methods.map(({ name, localName, methodKind }): [string, Handler] => {
    const handler = (handlers as Record<string, Handler>)[localName] as Handler;
    const translate = (thrown: unknown): never => {
      const error = fromConnectError(thrown);
      if (error.code === "internal_error") log.error({ rpc: name, err: thrown }, "call failed");
      throw toConnectError(error);
    };
    if (methodKind !== "server_streaming") {
      return [localName, (input, context) => (async () => handler(input, context))().catch(translate)];
    }
    return [
      localName,
      async function* (input, context) {
        try {
          yield* handler(input, context) as AsyncIterable<unknown>;
        } catch (error) {
          translate(error);
        }
      },
    ];
  });
  router.service(service, Object.fromEntries(guarded) as ServiceImpl<S>);
}
