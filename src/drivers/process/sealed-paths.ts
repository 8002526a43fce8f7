import { existsSync, readlinkSync } from "node:fs";
import { join, relative } from "node:path";
import type { Sealed } from "../../core/instances/spec.js";
import { HostlerError, unless } from "../../wire/errors.js";
import { isWithin } from "../../wire/paths.js";

/** As in the kernel. */
const MOST_LINKS = 40;

/** What paths will mean to a sealed run, once the copies stand in for the live folders. */
export class SealedPaths {
  /** No `live` here leads through a link. */
  readonly copies: Sealed["copies"] = [];

  constructor(copies: Sealed["copies"]) {
    // The outer ones first: the way to an inner one may lead through a link that is in a copy.
    for (const { live, copy } of copies.toSorted((a, b) => a.live.length - b.live.length)) {
      if (!existsSync(copy)) throw new HostlerError("not_found", `the copy of ${live} is missing; restore it again`);
      this.copies.push({ live: this.real(live), copy });
      this.copies.sort((a, b) => a.live.length - b.live.length);
    }
  }

  /** `path` without links. It need not exist. */
  real(path: string): string {
    const ahead = path.split("/");
    let [reached, links] = ["/", 0];
    for (let name = ahead.shift(); name !== undefined; name = ahead.shift()) {
      const next = join(reached, name);
      const target = this.copies.some(({ live }) => live === next) ? undefined : linkAt(this.#backing(next));
      if (target === undefined) reached = next;
      else {
        if (++links > MOST_LINKS) throw new HostlerError("invalid_request", `the links in ${path} form a loop`);
        ahead.unshift(...target.split("/"));
        if (target.startsWith("/")) reached = "/";
      }
    }
    return reached;
  }

  /** Where the host has what the run finds at `path`. */
  onHost(path: string): string {
    return this.#backing(this.real(path));
  }

  #backing(real: string): string {
    const found = this.copies.findLast(({ live }) => isWithin(real, live));
    return found ? join(found.copy, relative(found.live, real)) : real;
  }
}

function linkAt(path: string): string | undefined {
  return unless(["EINVAL", "ENOENT", "ENOTDIR", "EACCES"], () => readlinkSync(path));
}
