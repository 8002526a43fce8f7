// What somebody may have meant by an image name that could not be pulled.
import { distance } from "./spelling.js";

const MOST_SUGGESTIONS = 3;

/** By Docker's rule, the first part of a name is a registry only if it looks like a host. */
export function namesRegistry(name: string): boolean {
  return /^(localhost|[^/]*[.:][^/]*)\//.test(name);
}

/** Without its registry, namespace, tag and digest. */
function stemOf(name: string): string {
  return (name.split("@")[0]?.split("/").at(-1)?.split(":")[0] ?? "").toLowerCase();
}

/** A question to add to the failure's message, or nothing. The lists must hold only what the caller may see. */
export function nearMisses(name: string, known: { images: string[]; snapshots: string[] }): string {
  const wanted = name.slice(0, 200);
  const stem = stemOf(wanted);
  const tolerance = stem.length < 6 ? 1 : 2;
  const candidates = [
    ...known.snapshots.map((each) => ({ each, text: `the snapshot "${each}" (use --template)` })),
    ...known.images
      .filter((each) => each !== wanted && each !== `${wanted}:latest`)
      .map((each) => ({ each, text: `the image "${each}"` })),
  ];
  const near = candidates
    .map(({ each, text }) => ({ each, text, edits: distance(stem, stemOf(each)) }))
    .filter(({ edits }) => edits <= tolerance)
    .map(({ each, text, edits }) => ({ text, edits, whole: distance(wanted, each) }))
    .sort((a, b) => a.edits - b.edits || a.whole - b.whole);
  const texts = [...new Set(near.map(({ text }) => text))].slice(0, MOST_SUGGESTIONS);
  return texts.length > 0 ? `; did you mean ${texts.join(" or ")}?` : "";
}
