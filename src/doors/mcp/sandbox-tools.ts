import * as z from "zod";
import type { Sandbox } from "../../sdk/sandbox.js";
import { limits } from "../../wire/limits.js";
import { sandboxId, tool } from "./tool.js";

function describe({ id, info: { status, detail, driver, image, network, warnings } }: Sandbox): object {
  return { id, status, driver, image, network, ...(detail && { detail }), ...(warnings.length > 0 && { warnings }) };
}

export const sandboxTools = {
  create_sandbox: tool({
    description:
      "Start an isolated Linux machine, and get its id. Unless the user has chosen another, its image has bash, node and sudo.",
    input: {
      image: z.string().optional().describe('An OCI image, such as "python:3.12"; it is pulled on first use'),
      snapshot: z.string().optional().describe("A name from snapshot_sandbox, in place of an image"),
      env: z.record(z.string(), z.string()).optional().describe("Variables for all its commands"),
    },
    annotations: { destructiveHint: false },
    run: async (session, wish, signal) => ({ json: (await session.create(wish, signal)).map(describe)[0] ?? {} }),
  }),
  list_sandboxes: tool({
    description: "List the sandboxes and snapshots that this server has made. It can reach no others.",
    input: {},
    annotations: { readOnlyHint: true, openWorldHint: false },
    run: async (session, _, signal) => ({
      json: { sandboxes: (await session.list(signal)).map(describe), snapshots: session.snapshots },
    }),
  }),
  snapshot_sandbox: tool({
    description: "Save a sandbox's files, and a VM's processes, for create_sandbox to start from. The sandbox runs on.",
    input: { sandbox: sandboxId },
    annotations: { destructiveHint: false, openWorldHint: false },
    run: async (session, { sandbox }, signal) => ({ json: { snapshot: await session.snapshot(sandbox, signal) } }),
  }),
  fork_sandbox: tool({
    description: "Make independent copies of a sandbox as it is now: of its files, and of a VM's processes.",
    input: { sandbox: sandboxId, count: z.int().min(1).max(limits.forkCount).default(1) },
    annotations: { destructiveHint: false, openWorldHint: false },
    run: async (session, { sandbox, count }, signal) => ({
      json: { sandboxes: (await session.fork(sandbox, count, signal)).map(describe) },
    }),
  }),
  destroy_sandbox: tool({
    description: "Remove a sandbox, with its processes and its files.",
    input: { sandbox: sandboxId },
    annotations: { destructiveHint: true, idempotentHint: true, openWorldHint: false },
    run: (session, { sandbox }, signal) => session.destroy(sandbox, signal).then(() => `destroyed ${sandbox}`),
  }),
  preview_url: tool({
    description: "Get a URL at which the user can open an HTTP server that runs in a sandbox. The URL holds a secret.",
    input: { sandbox: sandboxId, port: z.int().min(1).max(0xffff) },
    annotations: { destructiveHint: false, idempotentHint: true },
    run: (session, { sandbox, port }, signal) => session.get(sandbox).previewUrl(port, { signal }),
  }),
};
