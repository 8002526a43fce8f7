import type { Guest } from "../../channel/guest.js";
import { exitCauseText } from "../../wire/commands.js";
import { HostlerError } from "../../wire/errors.js";
import { isTrusted, type Principal } from "../authority/principal.js";
import type { Limits } from "../driver.js";
import type { ImageConfig, StoredImage } from "../image.js";
import type { Core } from "../parts.js";
import { create } from "./create.js";
import { destroy } from "./destroy.js";
import { changeImage, keepImage, obtainImage, type Watched } from "./images.js";
import { capture } from "./snapshot.js";
import { withGuest } from "./use.js";

/** Its snapshots are plain layers, which every driver can start from. */
const BUILDING_DRIVER = "container";

export interface Recipe extends Required<ImageConfig> {
  name: string;
  from: string;
  run: string[];
  limits: Partial<Limits>;
}

/** `output` is awaited, so a slow reader slows the build rather than filling memory. */
export type BuildWatcher = Watched & { output(data: Uint8Array): Promise<void> };

/** Runs a recipe's commands in a sandbox of its own, and keeps that sandbox's files as an image. */
export function buildImage(core: Core, caller: Principal, recipe: Recipe, watcher: BuildWatcher): Promise<StoredImage> {
  const { env, workdir, limits } = recipe;
  core.images.canonical(recipe.name);
  return core.assets.holding(async () => {
    // Before the new name's turn begins, since the base may have that same name.
    const base = await obtainImage(core, caller, recipe.from || "minimal", watcher);
    return changeImage(core, caller, recipe.name, watcher.signal, async (name, context) => {
      const { signal } = context;
      const request = { image: base.name, driver: BUILDING_DRIVER, user: "0", env, workdir, limits, ephemeral: true };
      const builder = await create(core, caller, request, { signal, progress: watcher.progress });
      try {
        const grant = core.authority.authorise(caller, "exec", { kind: "workload", id: builder.id });
        const { origin } = await withGuest(core, grant, signal, async (guest) => {
          for (const [index, line] of recipe.run.entries()) {
            watcher.progress(`step ${index + 1} of ${recipe.run.length}: ${line}`);
            await runStep(guest, line, index + 1, { ...watcher, signal });
          }
          watcher.progress("saving the image");
          const change = { caller, operation: "snapshot", subject: builder.id, signal } as const;
          return core.changes.apply(change, (saving) => capture(core, builder, name, true, saving.signal));
        });
        const image = { ...origin.image, name, config: configOf(base.config, recipe) };
        return await keepImage(core, { image, digest: "", byOwner: isTrusted(caller) }, context);
      } finally {
        await destroy(core, caller, builder.id);
      }
    });
  });
}

async function runStep(guest: Guest, line: string, number: number, { output, signal }: BuildWatcher): Promise<void> {
  for await (const event of guest.commands.run({ cmd: "/bin/sh", args: ["-c", line] }, true, signal)) {
    if (event.is === "stdout" || event.is === "stderr") await output(event.data);
    if (event.is !== "exited" || event.code === 0) continue;
    const reason = event.cause
      ? exitCauseText[event.cause]
      : `exit code ${event.signal ? 128 + event.signal : event.code}`;
    throw new HostlerError("invalid_request", `step ${number} of the build failed (${reason}), so no image was made`);
  }
}

function configOf(base: ImageConfig, { env, user, workdir, entrypoint, cmd }: Recipe): ImageConfig {
  const ownEntrypoint = entrypoint.length > 0;
  return {
    env: { ...base.env, ...env },
    user: user || base.user,
    workdir: workdir || base.workdir,
    entrypoint: ownEntrypoint ? entrypoint : base.entrypoint,
    // As with Docker, a new entrypoint does not inherit the old one's arguments.
    cmd: cmd.length > 0 || ownEntrypoint ? cmd : base.cmd,
  };
}
