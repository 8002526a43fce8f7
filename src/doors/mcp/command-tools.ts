import * as z from "zod";
import type { Process } from "../../sdk/process.js";
import type { Exit } from "../../sdk/types/process.js";
import { hasCode } from "../../wire/errors.js";
import { bestShell } from "../../wire/shell.js";
import { Clip } from "./clip.js";
import { SHOWN_BYTES, sandboxId, tool } from "./tool.js";

const DEFAULT_SECONDS = 60;

function describeExit({ exitCode, signal, cause }: Exit): string {
  return [`exit code ${exitCode}`, signal && `ended by ${signal}`, cause && `cause: ${cause}`]
    .filter(Boolean)
    .join(", ");
}

async function transcriptOf(child: Process): Promise<string> {
  const clips = { stdout: new Clip(SHOWN_BYTES), stderr: new Clip(SHOWN_BYTES) };
  let lost = 0;
  for await (const { stream, data, skipped } of child) {
    clips[stream].add(data);
    lost += skipped;
  }
  const state = await child
    .wait()
    .then(describeExit, (error: unknown) => (hasCode(error, "cancelled") ? "still running" : Promise.reject(error)));
  const outputs = Object.entries(clips).flatMap(([name, { text }]) =>
    text ? `--- ${name} ---\n${text.replace(/\n$/, "")}` : [],
  );
  return [state, ...(lost > 0 ? [`[output cut: the first ${lost} bytes are no longer kept]`] : []), ...outputs].join(
    "\n",
  );
}

export const commandTools = {
  run_command: tool({
    description:
      "Run a shell command in a sandbox, and get its exit code and output. Long output is cut in the middle. " +
      "Start a server, or anything else that does not end, with background.",
    input: {
      sandbox: sandboxId,
      command: z.string().min(1).describe("For bash, or for sh in an image without it"),
      cwd: z.string().optional(),
      env: z.record(z.string(), z.string()).optional(),
      user: z.string().optional().describe('Such as "root"'),
      timeout_seconds: z
        .number()
        .positive()
        .max(86_400)
        .optional()
        .describe(`It is killed then. ${DEFAULT_SECONDS} by default, and none in the background`),
      background: z.boolean().default(false).describe("Return at once, with a pid for read_output"),
    },
    annotations: { destructiveHint: true },
    run: async (session, { sandbox: id, command, background, timeout_seconds, ...rest }, signal) => {
      const [sandbox, line] = [session.get(id), bestShell("-c", command)];
      const seconds = timeout_seconds ?? (background ? undefined : DEFAULT_SECONDS);
      const options = { ...rest, signal, timeoutMs: seconds && Math.ceil(1000 * seconds) };
      if (background) return { json: { pid: (await sandbox.start(line, options)).pid } };
      return transcriptOf(await sandbox.spawn(line, options));
    },
  }),
  read_output: tool({
    description:
      "Get the output so far of a command that was started in the background, and its exit code if it has ended.",
    input: { sandbox: sandboxId, pid: z.int().positive().max(0x7fffffff) },
    annotations: { readOnlyHint: true, openWorldHint: false },
    run: async (session, { sandbox: id, pid }, signal) => {
      const sandbox = session.get(id);
      // Of one that is no longer listed, only the exit is kept.
      const listed = (await sandbox.processes({ signal })).find((each) => each.pid === pid);
      return transcriptOf(await sandbox.attach(pid, { follow: !listed?.running, unread: !listed, signal }));
    },
  }),
};
