import { spawn } from "node:child_process";
import { chownSync, existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { Lines, MOST_LINE_CHARACTERS } from "../../src/games/steam/lines.js";
import { hear, verdictOf } from "../../src/games/steam/verdict.js";
import { steamUpdate } from "../../src/games/steam.js";
import { findProgram } from "../../src/linux/packages.js";
import { fakeSteamCmd } from "../support/steamcmd.js";
import { failureOf, folder, never } from "./support.js";

fc.configureGlobal({ seed: 20_261_221 });
const STEAM = { appId: 258550, validate: false };
const INSTALLED = "Success! App '258550' fully installed.";
const MANIFEST = "appmanifest_258550.acf";
const isRoot = process.getuid() === 0;

function setUp(...steps) {
  const home = folder();
  const { program, runs } = fakeSteamCmd(home, ...steps);
  const [root, lines] = [join(home, "my server"), []];
  mkdirSync(root);
  const update = (steam = {}, more = {}) =>
    steamUpdate({
      program,
      root,
      steam: { ...STEAM, ...steam },
      line: (text) => lines.push(text),
      signal: never,
      ...more,
    });
  return { home, program, root, lines, runs, update, user: { uid: 61_234, gid: 61_234, home } };
}

function isRunning(pid) {
  try {
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return false;
  }
}

async function workerIn(text) {
  await expect.poll(text).toMatch(/worker \d+/);
  return /worker (\d+)/.exec(text())[1];
}

test("gives its arguments in order, and passes on plain lines", async () => {
  const { root, lines, runs, update } = setUp();
  expect(await update({ platform: "windows", branch: "staging", validate: true })).toBe(INSTALLED);
  expect(runs()[0].args.join("|")).toBe(
    `+@sSteamCmdForcePlatformType|windows|+force_install_dir|${root}|+login|anonymous|+app_update|258550|-beta|staging|validate|+quit`,
  );
  expect(lines.slice(1)).toEqual([
    "Update state (0x3) reconfiguring, progress: 0.00 (0 / 0)",
    "Update state (0x61) downloading, progress: 12.34 (273066778 / 2212264969)",
    INSTALLED,
  ]);
});

test("a branch password is in a private script, and nowhere else", async () => {
  const { lines, runs, update, user } = setUp(`stat -c 'mode %a' "$script"; cat "$script" | grep beta; exit 8`);
  const error = await failureOf(update({ branch: "b", branchPassword: "open sesame" }, isRoot ? { user } : {}));
  const [{ args, script }] = runs();
  expect(script).toContain('app_update 258550 -beta b -betapassword "open sesame"');
  expect(lines).toContain("mode 600");
  expect(error.message).toContain("[hidden]");
  expect([args, lines, error.message].join()).not.toContain("sesame");
  expect(existsSync(dirname(args[1]))).toBe(false);
});

test("has no input, and none of our environment", async () => {
  vi.stubEnv("AGENT_SECRET", "1");
  onTestFinished(() => vi.unstubAllEnvs());
  const { lines, update } = setUp("cat; env; installed");
  await update();
  expect(lines.join()).not.toContain("AGENT_SECRET");
});

test.each([
  ["silent", "internal_error", "without reporting success", 1],
  ["installed; exit 8", "internal_error", "installation failed", 1],
  [`echo "Success! App '1007' fully installed."`, "internal_error", "without reporting success", 1],
  ["no-login", "capacity_unavailable", "refused the login", 1],
  ["no-subscription", "forbidden", "anonymous", 1],
  ["missing-configuration", "not_found", "platform and branch", 1],
  ["write-failure", "forbidden", "could not be written", 1],
  ["invalid-platform", "unsupported", "other platform", 1],
  ["0x202", "capacity_unavailable", "disk is full", 1],
  ["0x402", "internal_error", "did not finish", 6],
  ["0x6A6", "internal_error", "corrupt", 3],
  ["0x6", "internal_error", "steamapps", 2],
  ["self-update", "internal_error", "updating itself", 4],
  ["exit 127", "missing_dependency", "32-bit", 1],
])("explains %s", async (step, code, words, count) => {
  const { runs, update } = setUp(step);
  expect(await failureOf(update())).toMatchObject({ code, message: expect.stringContaining(words) });
  expect(runs()).toHaveLength(count);
});

test("runs again until it succeeds, validating after damage", async () => {
  const { runs, update } = setUp("self-update", "fresh", "0x602", "0x626", "current");
  expect(await update()).toBe("Success! App '258550' already up to date.");
  expect(runs().map(({ args }) => args.includes("validate"))).toEqual([false, false, false, false, true]);
});

test.runIf(isRoot)("removes a stale manifest with the user's rights only", async () => {
  const { root, update, user } = setUp("stale-manifest");
  mkdirSync(join(root, "steamapps"));
  writeFileSync(join(root, "steamapps", MANIFEST), "");
  expect((await failureOf(update({}, { user }))).message).toContain("Permission denied");
  chownSync(join(root, "steamapps"), user.uid, user.gid);
  expect(await update({}, { user })).toBe(INSTALLED);
});

test("does not follow a link to the manifest", async () => {
  const { home, root, update } = setUp("stale-manifest");
  writeFileSync(join(home, MANIFEST), "");
  symlinkSync(home, join(root, "steamapps"));
  expect((await failureOf(update())).code).toBe("conflict");
  expect(existsSync(join(home, MANIFEST))).toBe(true);
});

test("refuses a missing program, and settings that would read as commands", async () => {
  const { home, runs, update } = setUp();
  expect((await failureOf(update({}, { program: join(home, "absent") }))).code).toBe("missing_dependency");
  for (const steam of [{ branch: "+quit" }, { branch: "b", branchPassword: "a\nquit" }, { branchPassword: "a" }]) {
    expect((await failureOf(update(steam))).code).toBe("invalid_request");
  }
  expect(runs()).toEqual([]);
});

test("an abort kills its children too", async () => {
  const { lines, update } = setUp("hang");
  const controller = new AbortController();
  const failure = failureOf(update({}, { signal: controller.signal }));
  const worker = await workerIn(() => lines.join());
  controller.abort();
  expect((await failure).code).toBe("cancelled");
  await expect.poll(() => isRunning(worker)).toBe(false);
});

test("its children die with the agent", async () => {
  const { program, root } = setUp("hang");
  const code = `const { steamUpdate } = await import(${JSON.stringify(resolve("src/games/steam.ts"))});
    await steamUpdate({ ...${JSON.stringify({ program, root, steam: STEAM })}, line: console.log, signal: new AbortController().signal });`;
  const agent = spawn(process.execPath, ["--import=tsx", "--input-type=module", "-e", code]);
  onTestFinished(() => agent.kill("SIGKILL"));
  let said = "";
  agent.stdout.on("data", (chunk) => {
    said += chunk;
  });
  const worker = await workerIn(() => said);
  agent.kill("SIGKILL");
  await expect.poll(() => isRunning(worker)).toBe(false);
});

function linesOf(text, step, secret) {
  const [bytes, all] = [Buffer.from(text), []];
  const lines = new Lines((line) => all.push(line), secret);
  for (let at = 0; at < bytes.length; at += step) lines.write(bytes.subarray(at, at + step));
  lines.flush();
  return all;
}

test("lines are plain and bounded however the output is cut", () => {
  const parts = fc.array(
    fc.oneof(fc.string({ unit: "binary" }), fc.constantFrom("\r", "\n", "\x1b[0m", "é".repeat(1500))),
  );
  fc.assert(
    fc.property(parts, fc.integer({ min: 1, max: 500 }), (pieces, step) => {
      const lines = linesOf(pieces.join(""), step);
      expect(lines).toEqual(linesOf(pieces.join(""), 1e6));
      for (const line of lines) {
        expect(line.length).toBeLessThanOrEqual(MOST_LINE_CHARACTERS);
        expect(line.replaceAll("\t", "")).not.toMatch(/\p{Cc}/u);
      }
    }),
  );
});

test("a line is not cut in the middle of the password", () => {
  const padding = "x".repeat(MOST_LINE_CHARACTERS - 4);
  expect(linesOf(`${padding}sesame`, 100, "sesame")).toEqual([padding]);
});

test("only the success line with exit code 0 is a success", () => {
  fc.assert(
    fc.property(fc.array(fc.oneof(fc.string(), fc.constant(INSTALLED))), fc.nat(8), (lines, exitCode) => {
      const heard = {};
      for (const line of lines) hear(heard, STEAM.appId, line);
      expect(verdictOf(heard, exitCode) === INSTALLED).toBe(exitCode === 0 && lines.includes(INSTALLED));
    }),
  );
});

test("finds a program in /usr/games, as Debian installs SteamCMD, with systemd's PATH", () => {
  vi.stubEnv("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin");
  onTestFinished(() => vi.unstubAllEnvs());
  expect(findProgram("teeworlds-server")).toBe("/usr/games/teeworlds-server");
});
