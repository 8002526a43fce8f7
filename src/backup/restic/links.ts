// Before 0.16, restic puts U+FFFD for each byte of a link's target that is not UTF-8, and says nothing.
// We carry such targets in the snapshot's tags, and put them right after a restore.
import { isUtf8 } from "node:buffer";
import { realpath } from "node:fs/promises";
import { basename, dirname } from "node:path";
import type { Work } from "../../core/data/archive.js";
import { awaitTool, startTool, tailOf, toolFailure } from "../../linux/tool.js";
import { HostlerError } from "../../wire/errors.js";
import { formatBytes, KiB } from "../../wire/limits.js";
import type { Workshop } from "../workshop.js";
import { splitAt } from "./output.js";

const TAG = "hostler-link:";
const MOST_TAG_BYTES = 256 * KiB;
const WALK_MS = 3_600_000;

/** For a folder, a name and a target. It follows no link on the way, and leaves out one that was not restored. */
const RELINK = `cd -P -- "$1" 2>/dev/null && [ "$PWD" = "$1" ] && [ -L "./$2" ] || exit 0
set -e
owner=$(stat -c %u:%g "./$2"); time=$(stat -c %y "./$2"); folder_time=$(stat -c %y .)
ln -sfT -- "$3" "./$2"
chown -h "$owner" "./$2"
touch -h -d "$time" "./$2"
touch -d "$folder_time" .`;

/** A tag for each such link. What cannot be read here is restic's to report. */
export async function linkTags(workshop: Workshop, trees: string[], { signal, asGuest }: Work): Promise<string[]> {
  const find = ["find", ...trees, "-type", "l", "-lname", "*[! -~]*", "-printf", "%p\\0%l\\0"];
  const options = { purpose: "look for links", cleanEnvironment: true, timeoutMs: WALK_MS, signal };
  const child = startTool(await workshop.command(find, asGuest), ["ignore", "pipe", "ignore"], options);
  const tags: string[] = [];
  let tagBytes = 0;
  let path: Buffer | undefined;
  const heard = (field: Buffer): void => {
    if (path && !isUtf8(field)) {
      const tag = `${TAG}${path.toString("base64url")}:${field.toString("base64url")}`;
      tagBytes += tag.length;
      if (tagBytes <= MOST_TAG_BYTES) tags.push(tag);
    }
    path = path ? undefined : field;
  };
  child.stdout?.on("data", splitAt(0, heard));
  await awaitTool(child, "close", options);
  if (tagBytes <= MOST_TAG_BYTES) return tags;
  const cause = `the links whose targets are not UTF-8 are over the ${formatBytes(MOST_TAG_BYTES)} limit`;
  throw new HostlerError("limit_exceeded", `${cause}; install restic 0.16 or later, which has none`);
}

export async function mendLinks(workshop: Workshop, tags: string[], into: string, work: Work): Promise<void> {
  const links = tags.filter((tag) => tag.startsWith(TAG));
  if (links.length === 0) return;
  // Latin-1 keeps every byte.
  const root = await realpath(into, "latin1");
  const fields = links.flatMap((tag) => {
    const [, path = "", target = ""] = tag.split(":").map((part) => Buffer.from(part, "base64url").toString("latin1"));
    return [root + dirname(path), basename(path), target];
  });
  const argv = await workshop.command(["xargs", "-0", "-n3", "sh", "-c", RELINK, "sh"], work.asGuest);
  const options = { purpose: "restore a link", cleanEnvironment: true, timeoutMs: WALK_MS, signal: work.signal };
  const child = startTool(argv, ["pipe", "ignore", "pipe"], options);
  const stderr = tailOf(child.stderr);
  child.stdin?.on("error", () => {}).end(fields.join("\0"), "latin1");
  const code = await awaitTool(child, "close", options);
  if (code !== 0) throw toolFailure(options.purpose, code, stderr());
}
