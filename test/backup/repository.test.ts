import { execFile, execFileSync, spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import * as fs from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { buildSync } from "esbuild";
import { beforeAll, describe, expect, onTestFinished, test, vi } from "vitest";
import { locate } from "../../src/linux/tool.js";
import { deferred } from "../../src/wire/deadline.js";
import { TESTER_ID } from "../support/unprivileged.js";
import { fillWithOddities, fingerprint, folderPlace, folders, machine, ODD, signal } from "./fixtures.js";

const fresh = folders();
const seed = { directory: fresh(), target: fresh(), tree: fresh("tree", { a: "first" }) };
const save = (repository, path, more) => repository.save([{ path, exclude: [] }], { signal, labels: {}, ...more });

beforeAll(async () => {
  const repository = machine(seed.directory).open("disk", folderPlace(seed.target));
  expect([await repository.list(signal), fs.readdirSync(seed.target), fs.readdirSync(seed.directory)]).toEqual([
    [],
    [],
    [],
  ]);
  // What a kill during the first attempt leaves.
  fs.mkdirSync(join(seed.target, "hostler/keys"), { recursive: true });
  fs.writeFileSync(join(seed.target, "hostler/keys", "0".repeat(64)), "{}");
  seed.id = (await save(repository, seed.tree)).id;
});

/** A machine and a repository with one backup, copied because making one takes seconds. */
function site() {
  const [directory, target] = [fresh("ho me"), fresh(ODD)];
  fs.cpSync(seed.directory, directory, { recursive: true });
  fs.cpSync(seed.target, target, { recursive: true });
  const [repositories, place] = [machine(directory), folderPlace(target)];
  const at = (name) => join(target, "hostler", name);
  return { directory, target, repositories, place, repository: repositories.open("disk", place), at };
}

/** Has the script run in place of each `restic backup`, with the real one as "$@". */
function aroundBackup(script) {
  const restic = locate("restic", "test");
  const bin = fresh("bin", {
    restic: `#!/bin/sh\n[ "$1" = backup ] || exec ${restic} "$@"\nset -- ${restic} "$@"\n${script}`,
  });
  fs.chmodSync(join(bin, "restic"), 0o755);
  vi.stubEnv("PATH", `${bin}:${process.env.PATH}`);
  onTestFinished(() => vi.unstubAllEnvs());
}

/** Takes restic minutes to read, and no space. */
function endless() {
  const path = fresh("endless", { hole: "" });
  fs.truncateSync(join(path, "hole"), 2 ** 40);
  return path;
}

test("owners, modes, links, empty folders and odd names come back, and only what was asked for", async () => {
  const { repository } = site();
  const [path, other, into] = [fresh(ODD), fresh("other", { kept: "1", "left.log": "2" }), fresh()];
  fillWithOddities(path, "1234:5678");
  vi.stubEnv("RESTIC_PASSWORD_COMMAND", "false");
  const labels = { "a,b=c": " x,\n%20+é ", empty: "", "": "hostler-1:0" };
  const progress = vi.fn();
  const trees = [
    { path, exclude: ["*.log"] },
    { path: other, exclude: ["*.log"] },
  ];
  const saved = await repository.save(trees, { signal, labels, progress, parent: "f".repeat(64) });
  expect(saved).toMatchObject({ labels, files: 6 });
  expect(progress).toHaveBeenLastCalledWith(saved.bytes, saved.bytes);
  expect(await repository.list(signal)).toEqual([
    expect.objectContaining({ id: seed.id }),
    { id: saved.id, at: saved.at, labels },
  ]);

  await repository.restore(saved.id, [path], into, { signal });
  expect(fingerprint(join(into, path))).toBe(fingerprint(path));
  expect(fs.existsSync(join(into, other))).toBe(false);
  expect(`${await repository.read(saved.id, join(path, ODD), signal)}`).toBe("odd\n");
  await expect(repository.read(saved.id, join(other, "left.log"), signal)).rejects.toMatchObject({ code: "not_found" });
  await expect(repository.restore(seed.id, [other], fresh(), { signal })).rejects.toThrow(`it has no ${other}`);
  await expect(repository.restore("--help", [path], fresh(), { signal })).rejects.toThrow("there is no backup");
});

test("an ordinary user saves and restores a guest's files, and is told of those that it cannot read", async () => {
  const { directory, target, at } = site();
  const [path, into, bin] = [fresh(), fresh(), fresh("bin", { subids: `${TESTER_ID}:1900000000:65536\n` })];
  execFileSync("chown", ["-R", `${TESTER_ID}:${TESTER_ID}`, directory, target, into]);
  fillWithOddities(path, "1900000099:1900000099");
  execFileSync("chown", ["-hR", "--from=0", `${TESTER_ID}:${TESTER_ID}`, path]);
  fs.chmodSync(fresh.root, 0o755);
  fs.writeFileSync(join(bin, "passwd"), `tester:x:${TESTER_ID}:${TESTER_ID}::/:/bin/sh\n`);
  buildSync({
    entryPoints: ["test/backup/as-user.ts"],
    outfile: join(bin, "main.mjs"),
    bundle: true,
    platform: "node",
    format: "esm",
    packages: "external",
  });
  const script = `set -e; mkdir node_modules; mount --bind "$1" node_modules; touch node; mount --bind "$2" node
    mount --bind passwd /etc/passwd; mount --bind subids /etc/subuid; mount --bind subids /etc/subgid
    exec setpriv --reuid=${TESTER_ID} --regid=${TESTER_ID} --clear-groups ./node main.mjs "$3"`;
  const job = JSON.stringify({ directory, place: { is: "folder", path: target }, path, into });
  const args = ["--mount", "sh", "-c", script, "sh", fs.realpathSync("node_modules"), process.execPath, job];
  const { id, refusal, listed } = JSON.parse((await promisify(execFile)("unshare", args, { cwd: bin })).stdout);
  expect(fingerprint(join(into, path))).toBe(fingerprint(path));
  expect(refusal).toContain(`could not be read: "${path}/closed"`);
  expect(listed.map((archive) => archive.id)).toEqual([seed.id, id]);
  expect(fs.readdirSync(at("snapshots"))).toHaveLength(2);
});

describe("a backup that lacks something is not kept", () => {
  test("a missing folder, or one that an exclusion swallows", async () => {
    const { repository, at } = site();
    const outer = fresh();
    fs.mkdirSync(join(outer, "inner"));
    await expect(save(repository, join(outer, "gone"))).rejects.toThrow(`${outer}/gone is missing`);
    const trees = [
      { path: outer, exclude: ["inner"] },
      { path: join(outer, "inner"), exclude: [] },
    ];
    await expect(repository.save(trees, { signal, labels: {} })).rejects.toThrow(`it lacked ${outer}/inner`);
    expect(fs.readdirSync(at("snapshots"))).toEqual([seed.id]);
  });

  test("files may vanish while it is made, but not the folder itself", async () => {
    const { repository } = site();
    // restic has listed the folder, and is busy with the first files when the last ones go.
    const path = fresh("live", { y: "", ...Object.fromEntries([..."abcdefgh"].map((name) => [name, ""])) });
    for (const name of "abcdefgh") fs.truncateSync(join(path, name), 2 ** 40);
    fs.mkdirSync(join(path, "z"));
    const progress = (done) => {
      if (done === 0 || !fs.existsSync(join(path, "y"))) return;
      for (const name of "yz") fs.rmSync(join(path, name), { recursive: true });
      for (const name of "abcdefgh") fs.truncateSync(join(path, name));
    };
    expect(await save(repository, path, { progress })).toMatchObject({ files: 8 });
    aroundBackup(`"$@"; mv ${path} ${path}.old; mkdir ${path}`);
    await expect(save(repository, path)).rejects.toThrow("replaced or unmounted");
  });

  test("nor one whose agent died before it could judge it", async () => {
    const { repository, directory, place, at } = site();
    const left = fresh();
    // The agent's files as they are the moment that restic has written its snapshot.
    aroundBackup(`"$@"; cp "${directory}"/*.json ${left}`);
    await save(repository, seed.tree);
    const restarted = machine(left).open("disk", place);
    expect(await restarted.list(signal)).toMatchObject([{ id: seed.id }]);
    expect(fs.readdirSync(at("snapshots"))).toHaveLength(2);
    await restarted.prune(signal);
    expect(fs.readdirSync(at("snapshots"))).toEqual([seed.id]);
  });
});

test("a live lock is named, and a stale one is removed", async () => {
  const { repository, repositories, place, at } = site();
  const env = { PATH: process.env.PATH, RESTIC_PASSWORD: await repositories.passwordOf("disk", place, signal) };
  const owner = spawn("restic", ["-r", at(""), "--no-cache", "backup", "--stdin"], { env });
  onTestFinished(() => owner.kill("SIGKILL"));
  await expect.poll(() => fs.existsSync(at("locks")) && fs.readdirSync(at("locks")).join()).toMatch(/^\w{64}$/);
  await expect(repository.forget([seed.id], signal)).rejects.toThrow(
    new RegExp(`locked by root@.*pid ${owner.pid}.* \\d+ s old`),
  );
  owner.kill("SIGKILL");
  await once(owner, "close");
  await repository.forget([seed.id, "f".repeat(64)], signal);
  expect([await repository.list(signal), fs.readdirSync(at("locks"))]).toEqual([[], []]);
});

test("a prune waits for a save but a listing does not, and an abort frees the lock", async () => {
  const { repository, at } = site();
  const [stop, started, order] = [new AbortController(), deferred(), []];
  const saving = save(repository, endless(), { signal: stop.signal, progress: (done) => done && started.resolve() });
  saving.catch(() => order.push(["aborted", fs.readdirSync(at("locks"))]));
  await started.promise;
  const pruning = repository.prune(signal).then(() => order.push("pruned"));
  order.push((await repository.list(signal)).length);
  stop.abort();
  await expect(saving).rejects.toMatchObject({ code: "cancelled" });
  await pruning;
  expect(order).toEqual([1, ["aborted", []], "pruned"]);
});

test("damage fails a check and a restore", async () => {
  const { repository, at } = site();
  const path = fresh("tree", { big: randomBytes(100_000) });
  const { id } = await save(repository, path);
  await repository.check(100, signal);
  const packs = fs.readdirSync(at("data"), { recursive: true }).map((name) => at(`data/${name}`));
  const pack = packs.find((file) => fs.statSync(file).size > 100_000);
  fs.writeFileSync(pack, fs.readFileSync(pack).fill(0, 100, 200));
  await expect(repository.check(100, signal)).rejects.toThrow(/could not verify the backups on "disk"/);
  await expect(repository.restore(id, [path], fresh(), { signal })).rejects.toThrow(`${path}/big`);
});

test("a new machine gets in with the recovery code, and in no other way", async () => {
  const { repositories, repository, directory, place, at } = site();
  const [key] = fs.readdirSync(at("keys"));
  expect(JSON.parse(fs.readFileSync(at(`keys/${key}`)))).toMatchObject({ N: 1024 });
  expect(repositories.hasUnshownCode).toBe(true);
  const old = await repositories.takeRecoveryCode(false);
  expect(fs.readFileSync(join(directory, "keys.json"), "utf8")).not.toContain(old);
  expect(fs.statSync(join(directory, "keys.json")).mode & 0o777).toBe(0o600);
  await expect(repositories.takeRecoveryCode(false)).rejects.toThrow(/shown once.*renew/);

  const next = machine(fresh());
  const escrow = fs.readFileSync(at("escrow.json"), "utf8");
  await expect(save(next.open("disk", place), seed.tree)).rejects.toThrow(/another machine's.*hostler recover/);
  const code = await repositories.takeRecoveryCode(true);
  await repository.list(signal);
  await expect(next.recover("disk", place, old, signal)).rejects.toMatchObject({ code: "forbidden" });
  await expect(next.recover("disk", place, code.slice(1), signal)).rejects.toThrow("typo");
  for (const damage of ["{", escrow]) {
    fs.writeFileSync(at("escrow.json"), damage);
    await repository.list(signal);
    expect([JSON.parse(fs.readFileSync(at("escrow.json")))]).toEqual(JSON.parse(repositories.escrow("").keys));
  }
  await next.recover("disk", place, code.toLowerCase().replaceAll("-", " "), signal);
  expect(`${await next.open("disk", place).read(seed.id, join(seed.tree, "a"), signal)}`).toBe("first");
  expect([next.escrow("").keys, next.hasUnshownCode]).toEqual([repositories.escrow("").keys, false]);

  fs.rmSync(at("config"));
  await expect(save(repository, seed.tree)).rejects.toThrow('has lost its file "config"');
  expect(fs.readdirSync(at("keys"))).toEqual([key]);
});
