// The service's user.
import { appendFileSync, readFileSync } from "node:fs";
import { findProgram } from "../../linux/packages.js";
import { runTool } from "../../linux/tool.js";
import { HostlerError, unless } from "../../wire/errors.js";
import { command, type Step } from "./steps.js";

const ID_COUNT = 65_536;
const FIRST_SUBORDINATE_ID = 100_000;
const NO_SUCH_KEY = "2";

export interface User {
  name: string;
  uid: number;
  gid: number;
}

/** By getent, since accounts need not be in /etc/passwd. */
async function lookUp(database: "passwd" | "group", key: string): Promise<string[] | undefined> {
  return runTool(["getent", database, key], { purpose: `look ${key} up` }).then(
    (line) => line.trim().split(":"),
    (error: HostlerError) => (error.details.exitCode === NO_SUCH_KEY ? undefined : Promise.reject(error)),
  );
}

export async function findUser(nameOrId: string): Promise<User | undefined> {
  const [name, , uid, gid] = (await lookUp("passwd", nameOrId)) ?? [];
  return name ? { name, uid: Number(uid), gid: Number(gid) } : undefined;
}

export async function requireUser(name: string): Promise<User> {
  const user = await findUser(name);
  if (user) return user;
  throw new HostlerError("not_found", `the user "${name}" is gone; run "hostler service install" as root`);
}

/** The lowest range that is free in the text of /etc/subuid or /etc/subgid. Undefined if `owners` have one already. */
export function rangeToGrant(table: string, owners: string[]): string | undefined {
  const grants = [...table.matchAll(/^([^:\n]+):(\d+):(\d+)/gm)]
    .map(([, owner = "", start, count]) => ({ owner, start: Number(start), count: Number(count) }))
    .sort((a, b) => a.start - b.start);
  if (grants.some(({ owner, count }) => owners.includes(owner) && count >= ID_COUNT - 1)) return undefined;
  let first = FIRST_SUBORDINATE_ID;
  for (const { start, count } of grants) if (start < first + ID_COUNT) first = Math.max(first, start + count);
  return `${first}-${first + ID_COUNT - 1}`;
}

export async function accountSteps(name: string, home: string): Promise<Step[]> {
  const [user, ownGroup, kvm] = await Promise.all([findUser(name), lookUp("group", name), lookUp("group", "kvm")]);
  const steps: Step[] = [];
  if (!user) {
    const group = ownGroup ? ["--gid", name] : ["--user-group"];
    const login = ["--home-dir", home, "--no-create-home", "--shell", findProgram("nologin") ?? "/bin/false"];
    steps.push(command("useradd", "--system", ...group, ...login, name));
  }
  for (const kind of ["subuid", "subgid"]) {
    const path = `/etc/${kind}`;
    const table = unless(["ENOENT"], () => readFileSync(path, "utf8"));
    // usermod will not make it.
    if (table === undefined) steps.push({ title: `create ${path}`, run: () => appendFileSync(path, "") });
    const range = rangeToGrant(table ?? "", [name, `${user?.uid}`]);
    if (range) steps.push(command("usermod", `--add-${kind}s`, range, name));
  }
  if (kvm && !kvm[3]?.split(",").includes(name)) steps.push(command("usermod", "--append", "--groups", "kvm", name));
  return steps;
}
