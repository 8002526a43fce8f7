// The hub's tables, in SQL that SQLite and PostgreSQL both take. Times are Unix milliseconds, and truths 0 or 1.
import type { Generated } from "kysely";
import type { Role } from "../../wire/teams.js";

export type HostState = "joining" | "online" | "offline" | "missing";

export interface Tables {
  settings: { key: string; value: string };
  /** Its quota. */
  teams: { name: string; sandboxes: Generated<number>; cpus: Generated<number>; memory_mb: Generated<number> };
  tokens: {
    hash: string;
    id: string;
    label: string;
    team: string;
    role: Role | "join" | "scoped";
    /** JSON, if its role is `scoped`. */
    scope: Generated<string>;
    replaces: string;
    created_at: number;
    expires_at: number | null;
  };
  hosts: {
    id: string;
    name: string;
    team: string;
    /** How many times another machine has taken its place. Each time changes its password. */
    epoch: Generated<number>;
    state: Generated<HostState>;
    draining: Generated<number>;
    seen_at: Generated<number>;
    /** How long it may be silent. */
    window_ms: number;
    due_at: number;
    poll_seconds: Generated<number>;
    update_window: Generated<string>;
    room_mb: Generated<number>;
    short: Generated<number>;
    /** Each has a space before and after it. */
    drivers: Generated<string>;
    remote_access: Generated<string>;
    sandboxes: Generated<number>;
    instances: Generated<number>;
    /** These three are JSON. */
    summary: Generated<string>;
    problems: Generated<string>;
    report: Generated<string>;
    inventory_digest: Generated<string>;
    escrow: Generated<string>;
    escrow_digest: Generated<string>;
    desired: Generated<string>;
    desired_revision: Generated<number>;
    taken_revision: Generated<number>;
    desired_problem: Generated<string>;
  };
  workloads: {
    host: string;
    id: string;
    kind: "sandbox" | "instance";
    team: string;
    name: string;
    status: string;
    driver: string;
    image: string;
    cpus: number;
    memory_mb: number;
    created_at: number;
    /** By the hub's clock. Of two with one name the first stands, so a host cannot take over another's. */
    indexed_at: number;
    /** How many times its create has been tried without an answer: 0 once it is answered, and -1 while it is withdrawn. */
    claimed: number;
    /** Its host has not reported it yet, and need not until then. Otherwise 0. */
    lease: number;
    /** Those that it mounts, with spaces between. Only for the lease, until its host reports them. */
    volumes: Generated<string>;
  };
  assets: {
    host: string;
    kind: "template" | "image" | "volume";
    team: string;
    name: string;
    cpus: number;
    memory_mb: number;
    fixed: number;
  };
  /** Creates that got no answer from this host, and were made on another. */
  orphans: { host: string; id: string; team: string };
  jobs: {
    host: string;
    nonce: string;
    operation: string;
    target: string;
    /** Base64. */
    job: string;
    signature: string;
    queued_at: number;
    /** Empty while it waits. */
    refusal: Generated<string>;
  };
  alerts: {
    id: string;
    at: number;
    host: string;
    host_name: string;
    team: string;
    type: string;
    state: "firing" | "resolved";
    subject: string;
    text: string;
    attempts: Generated<number>;
    /** When the webhook is next tried, until it has been told. */
    send_at: number | null;
  };
}

const TEXT = "text NOT NULL DEFAULT ''";
const WHOLE = "integer NOT NULL DEFAULT 0";
const REAL = "double precision NOT NULL DEFAULT 0";
const HOST = "host text NOT NULL REFERENCES hosts (id) ON DELETE CASCADE";

/** Each step takes the schema one version on. A step that has been released is never changed. */
export const migrations: readonly (readonly string[])[] = [
  [
    `CREATE TABLE teams (name text PRIMARY KEY, sandboxes ${WHOLE}, cpus ${REAL}, memory_mb ${REAL})`,
    "INSERT INTO teams (name) VALUES ('default')",
    `CREATE TABLE tokens (hash text PRIMARY KEY, id ${TEXT}, label ${TEXT}, team ${TEXT}, role ${TEXT}, replaces ${TEXT},
      created_at ${REAL}, expires_at double precision)`,
    `CREATE TABLE hosts (id text PRIMARY KEY, name ${TEXT}, team ${TEXT}, epoch ${WHOLE},
      state text NOT NULL DEFAULT 'joining', draining ${WHOLE}, seen_at ${REAL}, window_ms ${REAL}, due_at ${REAL},
      poll_seconds ${WHOLE}, update_window ${TEXT}, room_mb ${REAL}, short ${WHOLE}, drivers ${TEXT},
      remote_access ${TEXT}, sandboxes ${WHOLE}, instances ${WHOLE}, summary text NOT NULL DEFAULT '{}',
      problems text NOT NULL DEFAULT '[]', inventory_digest ${TEXT}, escrow_digest ${TEXT}, desired_revision ${WHOLE},
      taken_revision ${WHOLE}, desired_problem ${TEXT}, report ${TEXT}, escrow ${TEXT}, desired ${TEXT})`,
    "CREATE UNIQUE INDEX hosts_by_name ON hosts (team, name)",
    `CREATE TABLE workloads (${HOST}, id ${TEXT}, kind ${TEXT}, team ${TEXT}, name ${TEXT}, status ${TEXT},
      driver ${TEXT}, image ${TEXT}, cpus ${REAL}, memory_mb ${REAL}, created_at ${REAL}, indexed_at ${REAL},
      claimed ${WHOLE}, lease ${REAL}, volumes ${TEXT}, PRIMARY KEY (host, id))`,
    "CREATE INDEX workloads_by_team ON workloads (team, host, id)",
    "CREATE INDEX workloads_by_id ON workloads (id)",
    "CREATE INDEX workloads_by_age ON workloads (indexed_at)",
    "CREATE INDEX workloads_by_name ON workloads (name, team)",
    "CREATE INDEX workloads_on_lease ON workloads (lease) WHERE lease > 0",
    `CREATE TABLE assets (${HOST}, kind ${TEXT}, team ${TEXT}, name ${TEXT}, cpus ${REAL}, memory_mb ${REAL},
      fixed ${WHOLE}, PRIMARY KEY (host, kind, team, name))`,
    "CREATE INDEX assets_by_name ON assets (kind, name)",
    `CREATE TABLE orphans (${HOST}, id ${TEXT}, team ${TEXT}, PRIMARY KEY (host, id))`,
    `CREATE TABLE jobs (${HOST}, nonce ${TEXT}, operation ${TEXT}, target ${TEXT}, job ${TEXT}, signature ${TEXT},
      queued_at ${REAL}, refusal ${TEXT}, PRIMARY KEY (host, nonce))`,
    `CREATE TABLE alerts (id text PRIMARY KEY, at ${REAL}, host ${TEXT}, host_name ${TEXT}, team ${TEXT}, type ${TEXT},
      state ${TEXT}, subject ${TEXT}, text ${TEXT}, attempts ${WHOLE}, send_at double precision)`,
    "CREATE INDEX alerts_by_team ON alerts (team, at)",
    "CREATE INDEX alerts_unsent ON alerts (at) WHERE send_at IS NOT NULL",
  ],
  [`ALTER TABLE tokens ADD COLUMN scope ${TEXT}`],
];
