import { randomUUID } from "node:crypto";
import { die } from "./wire.js";

export interface Acl {
  path: string;
  privileges: string[];
  propagate?: boolean;
}

export class Token {
  readonly secret = randomUUID();

  constructor(
    readonly id: string,
    public acls: Acl[],
    /** The guests' pools, by path. */
    readonly poolOf: (path: string) => string | undefined = () => undefined,
  ) {}

  /** As a person would paste it into the settings. */
  get text() {
    return `${this.id}=${this.secret}`;
  }

  /** Each privilege held, and whether it propagates. The deepest path that grants anything hides those above it. */
  permissions(path: string): Record<string, number> {
    const applying = this.acls.filter(
      (acl) => acl.path === path || (acl.propagate !== false && path.startsWith(acl.path.replace(/\/?$/, "/"))),
    );
    const depth = Math.max(...applying.map((acl) => acl.path.length));
    const own = applying
      .filter((acl) => acl.path.length === depth)
      .flatMap((acl) => acl.privileges.map((name) => [name, Number(acl.propagate !== false)]));
    const pool = this.poolOf(path);
    return { ...(pool && this.permissions(`/pool/${pool}`)), ...Object.fromEntries(own) };
  }

  /** Any one of the privileges will do. */
  has(path: string, ...privileges: string[]) {
    const held = this.permissions(path);
    return privileges.some((name) => name in held);
  }

  need(path: string, ...privileges: string[]) {
    if (!this.has(path, ...privileges)) die(`Permission check failed (${path}, ${privileges.join("|")})`, 403);
  }

  revoke(privilege: string) {
    this.acls = this.acls.map((acl) => ({ ...acl, privileges: acl.privileges.filter((name) => name !== privilege) }));
  }
}
