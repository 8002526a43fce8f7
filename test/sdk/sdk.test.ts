import { execFileSync } from "node:child_process";
import { createReadStream, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { Hostler, HostlerError } from "hostler";
import { expect, it } from "vitest";
import { limits } from "../../src/wire/limits.js";
import { countRunning } from "../drivers/conformance.js";
import { capture, scratch, sharedAgent } from "../support/agent.js";

const agent = sharedAgent();

it("destroys a sandbox at the end of its block, and tells watchers", async () => {
  const events = agent.hostler.events();
  expect((await events.next()).value.type).toBe("watching");
  let id;
  {
    await using sandbox = await agent.hostler.create();
    id = sandbox.id;
    await sandbox.pause();
  }
  for (const type of ["created", "paused", "destroyed"])
    expect((await events.next()).value).toMatchObject({ type: `sandbox.${type}`, subject: id });
  await events.return();
});

it("throws one class of error, with a code", async () => {
  const sandbox = await agent.sandbox();
  const calls = {
    sandbox_not_found: () => agent.hostler.get("absent"),
    invalid_request: () => agent.hostler.create({ memoryMb: 0.5 }),
    agent_unreachable: () => new Hostler({ home: scratch(), autoStart: false }).list(),
    cancelled: () => sandbox.exec("true", { signal: AbortSignal.abort("changed my mind") }),
    timeout: () => sandbox.exec(["/bin/sleep", "906"], { signal: AbortSignal.timeout(300) }),
    not_found: () => sandbox.files.write("/x", createReadStream("/absent")),
  };
  for (const [code, call] of Object.entries(calls)) {
    const error = await call().catch((thrown) => thrown);
    expect([error instanceof HostlerError, error.code]).toEqual([true, code]);
  }
  await expect.poll(() => countRunning(sandbox, "/bin/sleep 906")).toBe(0);
});

it("kills a command whose reader leaves, unless it is detachable", async () => {
  const sandbox = await agent.sandbox();
  for await (const _ of await sandbox.spawn("echo; exec /bin/sleep 907")) break;
  for await (const _ of await sandbox.spawn("echo; exec /bin/sleep 908", { detachable: true })) break;
  await expect.poll(() => countRunning(sandbox, "/bin/sleep 907")).toBe(0);
  expect(await countRunning(sandbox, "/bin/sleep 908")).toBe(1);
});

it("does not close a command's input when the source of it fails", async () => {
  const process = await (await agent.sandbox()).spawn("cat >/dev/null; exit 9", { stdin: true });
  await expect(process.write(createReadStream("/absent"), { end: true })).rejects.toMatchObject({ code: "not_found" });
  await process.kill("SIGTERM");
  expect((await process.wait()).signal).toBe("SIGTERM");
});

const examples = readdirSync("examples").map((name) => [
  name,
  /\/\/ Prints:\n((?:\/\/ .*\n)+)/.exec(readFileSync(join("examples", name), "utf8"))[1],
]);

it.each(examples)("runs the example %s", async (name, comment) => {
  const result = await capture([process.execPath, "--import=tsx", join("examples", name)], { env: agent.env });
  expect(result).toMatchObject({ code: 0, stderr: "", stdout: comment.replace(/^\/\/ {3}/gm, "") });
});

it("has types that a strict project can use", () => {
  const project = scratch();
  mkdirSync(join(project, "node_modules"));
  symlinkSync(resolve("."), join(project, "node_modules/hostler"));
  const files = readdirSync("examples").map((name) => name.replace(/\.ts$/, ".mts"));
  for (const file of files)
    writeFileSync(join(project, file), readFileSync(join("examples", file.replace(".mts", ".ts"))));
  const options = [
    "--strict",
    "--noEmit",
    "--module",
    "nodenext",
    "--target",
    "es2022",
    "--types",
    "node",
    "--typeRoots",
    resolve("node_modules/@types"),
  ];
  expect(
    execFileSync(resolve("node_modules/.bin/tsc"), [...options, ...files], { cwd: project, encoding: "utf8" }),
  ).toBe("");
});

it("has every limit in the manual, with its value", () => {
  const rows = [...readFileSync("docs/limits.md", "utf8").matchAll(/\| ([\d,]+)( MiB| KiB| s)? +\| `(\w+)` +\|$/gm)];
  const stated = rows.map(([, number, unit, name]) => [
    name,
    Number(number.replaceAll(",", "")) * ({ " MiB": 1 << 20, " KiB": 1024 }[unit] ?? 1),
  ]);
  expect(Object.fromEntries(stated)).toEqual(limits);
});
