// Tasks take a little time, and do as a test has scripted.
import { setTimeout as sleep } from "node:timers/promises";
import { deferred } from "../../../src/wire/deadline.js";
import type { Token } from "./access.js";
import type { Routes } from "./front.js";
import { badParams, die, now, Page, type Params, Refusal } from "./wire.js";

export interface Script {
  /** Stops it halfway, with its locks held, until `release()` or an abort. */
  hold?: boolean;
  /** Fails it halfway with this text. */
  fail?: string;
  /** Ends it halfway with no result line and no cleaning up, as a power cut does. */
  kill?: boolean;
  warn?: string;
  log?: string[];
}

class Killed extends Error {}

export class Task {
  readonly log: string[] = [];
  readonly starttime = now();
  readonly aborted = deferred();
  /** Absent while it runs. */
  exit?: string;
  upid = "";
  ended!: Promise<void>;
  warnings = 0;

  constructor(
    readonly type: string,
    readonly id: string,
    readonly user: string,
    readonly script: Script & { released?: Promise<void> },
    readonly ms: number,
  ) {}

  warn(text: string) {
    this.log.push(`WARN: ${text}`);
    this.warnings++;
  }

  /** An abort ends the wait, and the task. */
  wait(event: Promise<unknown>) {
    return Promise.race([event, this.aborted.promise.then(() => die("received interrupt"))]);
  }

  /** The slow middle of the work. `cleanUp` runs however that ends, unless the task is killed. */
  async work(cleanUp = () => {}) {
    const { hold, released, fail, kill, warn, log = [] } = this.script;
    this.log.push(...log);
    if (kill) throw new Killed();
    try {
      await this.wait(Promise.all([sleep(this.ms), hold && released]));
      if (warn) this.warn(warn);
      if (fail) die(fail);
    } finally {
      cleanUp();
    }
  }
}

export class Tasks {
  readonly all: Task[] = [];
  readonly #scripts: { type: string; script: Task["script"]; begun: (task: Task) => void }[] = [];

  constructor(
    readonly node: string,
    readonly ms: number,
    readonly bugs: string[],
    readonly product = "pve",
  ) {}

  /** Scripts the next task of a type. Scripts of one type are used in order. */
  next(type: string, script: Script) {
    const [released, begun] = [deferred(), deferred<Task>()];
    this.#scripts.push({ type, script: { ...script, released: released.promise }, begun: begun.resolve });
    return { begun: begun.promise, release: () => released.resolve() };
  }

  ofType(type: string) {
    return this.all.filter((task) => task.type === type);
  }

  start(type: string, id: string | number, token: Token, body: (task: Task) => Promise<unknown>): string {
    const index = this.#scripts.findIndex((each) => each.type === type);
    const [scripted] = index < 0 ? [] : this.#scripts.splice(index, 1);
    const task = new Task(type, String(id), token.id, scripted?.script ?? {}, this.ms);
    const numbers = [1000 + this.all.length, 0x1_0000_0000, ...(this.product === "pbs" ? [0] : []), task.starttime];
    const hex = numbers.map((number) => number.toString(16).toUpperCase().padStart(8, "0")).join(":");
    task.upid = `UPID:${this.node}:${hex}:${type}:${id}:${token.id}:`;
    this.all.push(task);
    task.ended = body(task).then(
      () => {
        task.exit = task.warnings > 0 ? `WARNINGS: ${task.warnings}` : "OK";
        task.log.push(`TASK ${task.exit}`);
      },
      (error) => {
        task.exit = error instanceof Killed ? "unexpected status" : error.message;
        if (error instanceof Refusal) task.log.push(`TASK ERROR: ${task.exit}`);
        else if (!(error instanceof Killed)) this.bugs.push(`the stand-in failed: ${error.stack}`);
      },
    );
    scripted?.begun(task);
    return task.upid;
  }

  routes(): Routes {
    const find = ({ upid, node }: Params, token: Token, privilege = "Sys.Audit") => {
      const task =
        this.all.find((each) => each.upid === upid && node === this.node) ?? badParams({ upid: "no such task" });
      if (task.user !== token.id) token.need(`/nodes/${node}`, privilege);
      return task;
    };
    const row = ({ upid, type, id, user, starttime }: Task) => {
      const [owner, tokenid] = user.split("!");
      return { upid, type, id, starttime, node: this.node, user: owner, tokenid };
    };
    return {
      "GET /nodes/{node}/tasks": (params, token) => {
        const { source = "archive", vmid, typefilter, since = "0" } = params;
        const tasks = this.all.filter(
          (task) =>
            (task.user === token.id || token.has(`/nodes/${this.node}`, "Sys.Audit")) &&
            (source === "all" || (source === "active") === !task.exit) &&
            (vmid ?? task.id) === task.id &&
            (typefilter ?? task.type) === task.type &&
            task.starttime >= Number(since),
        );
        return new Page(
          tasks.reverse().map((task) => ({ ...row(task), status: task.exit })),
          params,
        );
      },
      "GET /nodes/{node}/tasks/{upid}/status": (params, token) => {
        const task = find(params, token);
        return { ...row(task), status: task.exit ? "stopped" : "running", exitstatus: task.exit };
      },
      "GET /nodes/{node}/tasks/{upid}/log": (params, token) =>
        new Page(
          find(params, token).log.map((t, index) => ({ n: index + 1, t })),
          params,
        ),
      "DELETE /nodes/{node}/tasks/{upid}": (params, token) => find(params, token, "Sys.Modify").aborted.resolve(),
    };
  }
}
