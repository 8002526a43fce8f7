// Replaces the content of a live folder with a restored one. It blocks, so the agent runs it as a program of its own.
import { lstatSync, readdirSync, realpathSync, rmdirSync } from "node:fs";
import { basename, dirname, relative } from "node:path";
import type { Swap } from "../core/data/archive.js";
import { Pin } from "../linux/beneath.js";
import { makeFoldersSync } from "../linux/folders.js";
import { HostlerError } from "../wire/errors.js";
import { Matcher } from "../wire/patterns.js";
import { applyAttributes, attributesOf } from "./attributes.js";
import { requireNoMountWithin } from "./mount-points.js";
import { OWN_NAMES, runPhases } from "./swap-phases.js";

export async function swapFolder(swap: Swap): Promise<void> {
  const keep = Matcher.of(swap.keep);
  const route = routeToFresh(swap);
  const found = lstatSync(swap.stage, { throwIfNoEntry: false });
  if (!found) return;
  // A server can rename what is in its folder, and put something of its own in the place of a stage there.
  if (!found.isDirectory() || found.uid !== process.geteuid?.())
    throw new HostlerError("conflict", `${swap.stage} is not the agent's own folder; remove it, and restore again`);
  makeFoldersSync(swap.live);
  using live = Pin.directory(swap.live);
  const livePath = realpathSync(swap.live);
  const inside = realpathSync(dirname(swap.stage)) === livePath;
  let root = attributesOf(live);
  // The record is the last to go, so an empty stage is that of a finished swap.
  if (readdirSync(swap.stage).length > 0) {
    using stage = Pin.directory(swap.stage);
    requireOneFilesystem(livePath, live, stage);
    root = await runPhases({ live, stage, route, keep, stageName: inside ? basename(swap.stage) : undefined });
  }
  rmdirSync(swap.stage);
  // Removing the stage was a change to the folder that held it.
  if (inside) applyAttributes(live, root);
}

function routeToFresh({ stage, fresh }: Swap): string[] {
  const route = relative(stage, fresh).split("/");
  if (!["", "..", ...OWN_NAMES].includes(route[0] ?? "")) return route;
  throw new HostlerError(
    "invalid_request",
    `${fresh} must be beneath ${stage}, and in none of ${OWN_NAMES.join(", ")}`,
  );
}

function requireOneFilesystem(livePath: string, live: Pin, stage: Pin): void {
  if (live.stat().dev !== stage.stat().dev)
    throw new HostlerError("invalid_request", `the restored data must be on the filesystem of ${livePath}`);
  requireNoMountWithin(livePath);
}
