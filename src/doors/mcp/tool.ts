import type { CallToolResult, ToolAnnotations } from "@modelcontextprotocol/sdk/types.js";
import * as z from "zod";
import { KiB } from "../../wire/limits.js";
import type { Session } from "./session.js";

/** Of each output, and of each part of a file: some 4,000 tokens. */
export const SHOWN_BYTES = 16 * KiB;

export const sandboxId = z.string().describe("An id from create_sandbox or fork_sandbox");

/** Text is shown as it is, and any other object as JSON. */
export type Answer = string | { json: object } | CallToolResult;

export interface Tool<Shape extends z.ZodRawShape = z.ZodRawShape> {
  description: string;
  input: Shape;
  annotations: ToolAnnotations;
  run(session: Session, input: z.output<z.ZodObject<Shape>>, signal: AbortSignal): Promise<Answer>;
}

/** Gives `run` the type of its input. */
export function tool<Shape extends z.ZodRawShape>(definition: Tool<Shape>): Tool {
  return definition as Tool;
}
