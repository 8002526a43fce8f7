// An MCP server on standard input and output. It is a client of the agent or the hub, like any other.
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StdioServerTransport } from "@modelcontextprotocol/sdk/server/stdio.js";
import type { CallToolResult } from "@modelcontextprotocol/sdk/types.js";
import * as z from "zod";
import { buildInfo } from "../../wire/build-info.js";
import { deferred, onAbort } from "../../wire/deadline.js";
import { messageOf } from "../../wire/errors.js";
import { commandTools } from "./command-tools.js";
import { fileTools } from "./file-tools.js";
import { sandboxTools } from "./sandbox-tools.js";
import { Session, type SessionSettings } from "./session.js";
import type { Answer } from "./tool.js";

export { removeSession } from "./session.js";

/** Clients that asked for progress take it as a sign of life. */
const PROGRESS_MS = 10_000;

function resultOf(answer: Answer): CallToolResult {
  if (typeof answer === "string") return { content: [{ type: "text", text: answer }] };
  return "content" in answer ? answer : resultOf(JSON.stringify(answer.json));
}

/** Serves until the client leaves or `signal` aborts, and then until its calls have been cancelled. */
export async function serveMcp(settings: SessionSettings, signal: AbortSignal, onCall: () => void): Promise<void> {
  const [session, server] = [new Session(settings), new McpServer({ name: "hostler", version: buildInfo().version })];
  const calls = new Set<Promise<unknown>>();
  for (const [name, { description, input, annotations, run }] of Object.entries({
    ...sandboxTools,
    ...commandTools,
    ...fileTools,
  })) {
    server.registerTool(name, { description, annotations, inputSchema: z.strictObject(input) }, (given, extra) => {
      onCall();
      let progress = 0;
      const progressToken = extra._meta?.progressToken;
      const timer = setInterval(() => {
        if (progressToken !== undefined)
          extra
            .sendNotification({ method: "notifications/progress", params: { progressToken, progress: ++progress } })
            .catch(() => {});
      }, PROGRESS_MS);
      const call: Promise<CallToolResult> = (async () => run(session, given, extra.signal))()
        .then(resultOf, (error: unknown) => ({ ...resultOf(messageOf(error)), isError: true }))
        .finally(() => {
          clearInterval(timer);
          calls.delete(call);
        });
      calls.add(call);
      return call;
    });
  }
  const ended = deferred<void>();
  server.server.onclose = () => ended.resolve();
  process.stdin.once("end", () => ended.resolve());
  await server.connect(new StdioServerTransport());
  const stopListening = onAbort(signal, () => ended.resolve());
  await ended.promise.finally(stopListening);
  await server.close();
  await Promise.all(calls);
}
