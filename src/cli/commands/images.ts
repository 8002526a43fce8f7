import type { Command } from "commander";
import type { Reporting } from "../../sdk/types/common.js";
import type { ImageInfo } from "../../sdk/types/storage.js";
import { formatBytes } from "../../wire/limits.js";
import type { Context } from "../context.js";
import { type ProcessFlags, withJsonFlag, withProcessFlags } from "../flags.js";
import { forEach } from "../for-each.js";
import { age, type ProgressLine, print, printListing, withProgress } from "../output.js";
import { each, environment, megabytes } from "../values.js";

type BuildFlags = ProcessFlags & { from?: string; run?: string[]; entrypoint?: string; memory?: number; disk?: number };

export function addImageCommands(image: Command, context: Context): void {
  const { signal } = context;
  const obtain = async (work: (options: Reporting, line: ProgressLine) => Promise<ImageInfo>): Promise<void> => {
    print((await context.withSetup(() => withProgress((line) => work({ signal, onProgress: line.show }, line)))).name);
  };

  image
    .command("pull")
    .description("fetch an image from its registry, with Docker's stored credentials")
    .argument("<NAME>")
    .action((name: string) => obtain((options) => context.hostler.images.pull(name, options)));

  image
    .command("import")
    .description("read a `docker save` archive, an OCI layout or a tarball of a root filesystem")
    .argument("<FILE>")
    .argument("<NAME>")
    .action((file: string, name: string) => obtain((options) => context.hostler.images.import(file, name, options)));

  withProcessFlags(image.command("build"))
    .description("run commands in a sandbox, and keep the result as an image")
    .argument("<NAME>")
    .argument("[CMD...]", "after --, the image's default command")
    .option("--from <IMAGE>", "the image to start from (default minimal)")
    .option("--run <COMMAND>", "a shell command to run as root; give it once for each step", each(String))
    .option("--entrypoint <PROGRAM>", "the image's entrypoint")
    .option("-m, --memory <SIZE>", "memory for the build (default 512m)", megabytes)
    .option("--disk <SIZE>", "disk for the build (default 5g)", megabytes)
    .action((name: string, cmd: string[], flags: BuildFlags) => {
      const { from, run, user, workdir, entrypoint, memory: memoryMb, disk: diskMb } = flags;
      const recipe = {
        from,
        run,
        user,
        workdir,
        cmd,
        memoryMb,
        diskMb,
        env: environment(flags),
        entrypoint: entrypoint ? [entrypoint] : [],
      };
      return obtain((options, line) => {
        const onOutput = (data: Uint8Array): void => {
          line.end();
          process.stderr.write(data);
        };
        return context.hostler.images.build(name, { ...recipe, ...options, onOutput });
      });
    });

  withJsonFlag(image.command("ls"))
    .description("list images")
    .action(async (flags: { json?: boolean }) =>
      printListing(await context.hostler.images.list({ signal }), flags, {
        NAME: ({ name }) => name,
        DIGEST: ({ digest }) => digest.replace("sha256:", "").slice(0, 12),
        SIZE: ({ sizeBytes }) => (sizeBytes === undefined ? "" : formatBytes(sizeBytes)),
        ADDED: ({ builtIn, createdAt }) => (builtIn ? "built in" : age(createdAt)),
      }),
    );

  image
    .command("rm")
    .description("remove images; sandboxes and templates made from them keep working")
    .argument("<NAME...>")
    .action((names: string[]) => forEach(context, names, (name) => context.hostler.images.remove(name, { signal })));
}
