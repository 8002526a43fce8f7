import type { Command } from "commander";
import type { CopyProgress } from "../../sdk/types/files.js";
import { HostlerError } from "../../wire/errors.js";
import { formatBytes } from "../../wire/limits.js";
import type { Context } from "../context.js";
import { note, withProgress } from "../output.js";

/** A local path with a colon in it is told apart by a slash before the colon. */
function locate(text: string): { sandbox?: string; path: string } {
  const [, sandbox, path] = /^([^/:]+):(.*)$/s.exec(text) ?? [];
  return sandbox === undefined ? { path: text } : { sandbox, path: path || "." };
}

function summary({ files, bytes }: CopyProgress): string {
  return `${formatBytes(bytes)} in ${files} ${files === 1 ? "file" : "files"}`;
}

export function addCopyCommand(program: Command, context: Context): void {
  program
    .command("cp")
    .description("copy a file or folder into or out of a sandbox or an instance")
    .argument("<SOURCE>", "a local path, or SANDBOX:PATH")
    .argument("<TARGET>", "the other kind")
    .option("-q, --quiet", "show no progress")
    .action(async (source: string, target: string, { quiet }: { quiet?: boolean }) => {
      const [from, to] = [locate(source), locate(target)];
      const reference = from.sandbox ?? to.sandbox;
      if (!reference || (from.sandbox && to.sandbox) || source === "-" || target === "-") {
        throw new HostlerError(
          "invalid_request",
          "one side must be SANDBOX:PATH and the other a local path, such as ./a:b",
        );
      }
      const { files } = (await context.instance(reference)) ?? (await context.sandbox(reference));
      await withProgress(async (line) => {
        const onProgress = (progress: CopyProgress): void =>
          line.show(`copying: ${formatBytes(progress.bytes)}, files done: ${progress.files}`);
        const options = { signal: context.signal, onProgress: quiet ? undefined : onProgress };
        const copied = await (from.sandbox
          ? files.download(from.path, to.path, options)
          : files.upload(from.path, to.path, options));
        if (!quiet) line.finish(`copied ${summary(copied)}`);
        for (const path of copied.skipped) note(`skipped ${path}, which is not a file, a folder or a link`);
      });
    });
}
