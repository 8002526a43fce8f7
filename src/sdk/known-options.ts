// Warns of options that a call does not have, such as `timeout` for `timeoutMs`. JavaScript has no compiler to do that.
import { distance } from "../wire/spelling.js";
import { Backups } from "./backups.js";
import { Files } from "./files.js";
import { Fleet } from "./fleet.js";
import { Hostler } from "./hostler.js";
import { Instance, Instances } from "./instance.js";
import { Jobs } from "./jobs.js";
import { LifecycleClient } from "./lifecycle.js";
import { Process } from "./process.js";
import { Sandbox } from "./sandbox.js";
import { Storage } from "./state.js";
import { Images, Templates, Volumes } from "./storage.js";
import { warnOnce } from "./warn.js";

/** Where a method takes its options, and all their names besides `signal`. */
type Row<Method> = Method extends (...args: infer Args) => unknown
  ? Required<Args> extends [...infer Before, infer Options]
    ? "signal" extends keyof NonNullable<Options>
      ? [position: Before["length"], names: Record<Exclude<keyof NonNullable<Options>, "signal">, true>]
      : never
    : never
  : never;

/** A method or an option that is missing from a table does not compile. */
type Table<Owner> = { [Name in keyof Owner as [Row<Owner[Name]>] extends [never] ? never : Name]: Row<Owner[Name]> };

function named<Name extends string>(...names: Name[]): Record<NoInfer<Name>, true> {
  return Object.fromEntries(names.map((name) => [name, true])) as Record<Name, true>;
}

function warnOfUnknown(call: string, options: unknown, known: string[]): void {
  if (options instanceof AbortSignal) warnOnce(`${call} takes its signal as { signal }`);
  if (typeof options !== "object" || options === null) return;
  for (const [name, value] of Object.entries(options)) {
    if (value === undefined || known.includes(name)) continue;
    const meant = known.find((each) => each.startsWith(name) || distance(name.toLowerCase(), each.toLowerCase()) <= 1);
    warnOnce(`${call} has no option "${name}"; ${meant ? `did you mean "${meant}"?` : `it has ${known.join(", ")}`}`);
  }
}

function check<Owner extends object>(title: string, owner: Owner, table: NoInfer<Table<Owner>>): void {
  const methods = owner as Record<string, (...args: unknown[]) => unknown>;
  for (const [name, [position, names]] of Object.entries<[number, object]>(table as never)) {
    const method = methods[name];
    const known = [...Object.keys(names), "signal"];
    methods[name] = function (...args) {
      warnOfUnknown(`${title}.${name}`, args[position], known);
      return method?.apply(this, args);
    };
  }
}

/** Makes every method of the SDK that takes options check their names first. Call it once. */
export function checkOptionNames(): void {
  const lifetime = named("lifetimeSec", "onExpiry", "autoResume");
  const sleep = named("sleepAfterSec", "warmAfterSec", "minRunningSec", "minWarmSec", "pinned");
  const update = { ...lifetime, ...sleep, ...named("secrets", "labels", "network") };
  const create = {
    ...update,
    ...named("id", "name", "driver", "image", "template", "user", "workdir", "env", "mounts", "ports", "onProgress"),
    ...named(
      "cpus",
      "memoryMb",
      "diskMb",
      "processes",
      "idleTimeoutSec",
      "ephemeral",
      "preferHostImage",
      "tenant",
      "pool",
    ),
  };
  const command = named("env", "cwd", "user", "timeoutMs", "rlimits", "stdin");
  const user = named("user");
  const confirm = named("confirm");
  const progress = named("onProgress");
  const timeout = named("timeoutMs");

  check("Sandbox", Sandbox, { create: [0, create], get: [1, {}] });
  check("hostler", Hostler.prototype, {
    create: [0, create],
    get: [1, {}],
    list: [0, {}],
    apply: [1, named("file", "plan", "dryRun", "confirm")],
    events: [0, {}],
    report: [0, {}],
    info: [0, {}],
  });
  check("sandbox", Sandbox.prototype, {
    refresh: [0, {}],
    exec: [1, command],
    spawn: [1, { ...command, ...named("terminal", "tag", "detachable") }],
    start: [1, { ...command, ...named("terminal", "tag") }],
    attach: [1, named("offset", "follow", "unread")],
    kill: [2, {}],
    processes: [0, {}],
    metrics: [1, {}],
    update: [0, update],
    previewUrl: [1, named("public")],
    revokePreview: [1, {}],
    pause: [0, named("diskOnly")],
    resume: [0, lifetime],
    snapshot: [1, named("replace", "diskOnly")],
    rollback: [1, {}],
    fork: [1, {}],
    destroy: [0, {}],
  });
  check("process", Process.prototype, {
    rejoin: [0, {}],
    write: [1, named("end")],
    end: [0, {}],
    resize: [1, {}],
    kill: [1, {}],
  });
  check("files", Files.prototype, {
    read: [1, user],
    readText: [1, user],
    stream: [1, user],
    write: [2, named("user", "mode", "modifiedAt", "append", "metadata")],
    stat: [1, named("user", "followLinks")],
    list: [1, named("user", "depth")],
    mkdir: [1, named("user", "mode")],
    remove: [1, user],
    rename: [2, user],
    symlink: [2, user],
    setAttributes: [1, named("user", "mode", "modifiedAt")],
    watch: [1, named("user", "recursive")],
    upload: [2, progress],
    download: [2, progress],
  });
  check("instances", Instances.prototype, { get: [1, {}], list: [0, {}], reload: [0, {}] });
  check("instance", Instance.prototype, {
    refresh: [0, {}],
    start: [0, {}],
    ready: [0, {}],
    stop: [0, named("force")],
    restart: [0, {}],
    logs: [0, named("lines")],
    follow: [0, named("history")],
    send: [1, {}],
    rcon: [1, {}],
    steamUpdate: [0, named("onLine")],
    installOxide: [0, {}],
    manageFiles: [1, {}],
    remove: [0, named("confirm", "volumes")],
  });
  check("backups", Backups.prototype, {
    create: [1, named("storage", "force", "onProgress")],
    list: [1, {}],
    status: [1, {}],
    restore: [1, named("from", "to", "confirm", "onProgress")],
    test: [1, named("from", "onProgress")],
    check: [1, named("readPercent")],
    remove: [1, confirm],
    recoveryCode: [0, named("renew")],
    recover: [2, named("confirm", "onProgress")],
  });
  check("storage", Storage.prototype, { list: [0, {}], setState: [2, confirm], remove: [1, confirm] });
  check("jobs", Jobs.prototype, {
    draft: [2, named("arguments", "expires", "host", "incarnation")],
    submit: [2, {}],
    list: [0, {}],
    held: [0, {}],
    approve: [1, confirm],
    audit: [0, named("count")],
  });
  check("fleet", Fleet.prototype, {
    hosts: [0, {}],
    host: [1, {}],
    update: [1, named("draining", "name", "pollSeconds", "updateWindow")],
    remove: [1, {}],
    probe: [2, {}],
    workloads: [0, named("host")],
    desiredState: [1, {}],
    alerts: [0, named("host", "count")],
    teams: [0, {}],
    setQuota: [1, named("sandboxes", "cpus", "memoryMb")],
  });
  const recipe = named("from", "run", "env", "workdir", "user", "entrypoint", "cmd", "memoryMb", "diskMb", "onOutput");
  check("images", Images.prototype, {
    pull: [1, progress],
    import: [2, progress],
    build: [1, { ...recipe, ...progress }],
    list: [0, {}],
    remove: [1, {}],
  });
  check("templates", Templates.prototype, { list: [0, {}], remove: [1, {}] });
  check("volumes", Volumes.prototype, { create: [1, named("sizeMb")], list: [0, {}], remove: [1, {}] });
  check("LifecycleClient", LifecycleClient.prototype, {
    ping: [0, timeout],
    workerStatus: [0, timeout],
    sleepPrep: [1, timeout],
    wake: [0, timeout],
    integrationStatus: [0, timeout],
    checkpointIntegrations: [1, timeout],
    request: [1, timeout],
  });
}
