// Semantic versions, and the trusted comment by which a signature names one.
import { HostlerError } from "../wire/errors.js";

const VERSION = /^(\d{1,9})\.(\d{1,9})\.(\d{1,9})(?:-([\dA-Za-z-]{1,32}(?:\.[\dA-Za-z-]{1,32}){0,3}))?$/;

export const PLATFORM = `${process.platform}-${process.arch}`;

/** Such a text is also safe as a file's name. */
export function isVersion(text: string): boolean {
  return VERSION.test(text);
}

export function isNewer(version: string, than: string): boolean {
  const [ours, theirs] = [ranksOf(version), ranksOf(than)];
  const index = ours.findIndex((rank, at) => rank !== theirs[at]);
  return index >= 0 && (ours[index] ?? "") > (theirs[index] ?? "");
}

/** Its parts, as texts that sort as they do: numbers before words, and a release after its pre-releases. */
function ranksOf(version: string): string[] {
  const [, major = "", minor = "", patch = "", early] = VERSION.exec(version) ?? [];
  const parts = [major, minor, patch, ...(early?.split(".") ?? ["~"])];
  return parts.map((part) => (/^\d+$/.test(part) ? `0${part.padStart(32, "0")}` : `1${part}`));
}

export function releaseComment(version: string, platform = PLATFORM): string {
  return `hostler version:${version} platform:${platform}`;
}

/** Later releases may add words. */
export function parseReleaseComment(comment: string): { version: string; platform: string } {
  const [, version = "", platform] = /^hostler\s+version:(\S+)\s+platform:(\S+)/.exec(comment) ?? [];
  if (platform && isVersion(version)) return { version, platform };
  throw new HostlerError(
    "forbidden",
    `the signature's trusted comment names no version and platform; sign with "${releaseComment("X.Y.Z")}"`,
  );
}
