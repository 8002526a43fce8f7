// Keys and signatures, against the real minisign.
import { execFileSync } from "node:child_process";
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, it } from "vitest";
import { parsePublicKey, verifySignature } from "../../src/wire/minisign.js";
import { generateKeyPair, openSecretKey, sign } from "../../src/wire/minisign-secret.js";
import { CLI, capture, scratch } from "../support/agent.js";

const JOB = Buffer.from('{"operation":"destroy"}\r\n\xff', "latin1");
const refusal = (code, message) => expect.objectContaining({ code, message: expect.stringMatching(message) });

function desk() {
  const cwd = scratch();
  const env = { PATH: process.env.PATH, HOME: cwd, HOSTLER_HOME: join(cwd, "home") };
  writeFileSync(join(cwd, "job"), JOB);
  return {
    cwd,
    env,
    read: (name) => readFileSync(join(cwd, name), "utf8"),
    job: (args, input, more) =>
      capture([process.execPath, CLI, "job", ...args], { cwd, env: { ...env, ...more }, input }),
    sh: (script, input) => execFileSync("sh", ["-ec", script], { cwd, env, input, encoding: "utf8", stdio: "pipe" }),
  };
}

it("makes a key that minisign signs with, in the default place, and never overwrites it unasked", async () => {
  const { cwd, job, sh, read } = desk();
  const made = await job(["keygen"]);
  expect(made).toMatchObject({ code: 0, stdout: expect.stringMatching(/^RW\S{54}\n$/) });
  expect(made.stderr).toMatch(/not encrypted.*operator_key = "RW.*\[update\] key/s);
  const path = ".config/hostler/operator.key";
  expect(statSync(join(cwd, path)).mode & 0o777).toBe(0o600);

  for (const legacy of ["", "-l"]) {
    sh(`minisign -S ${legacy} -s ${path} -t ' für dich ' -m job`);
    for (const key of [made.stdout, read(".config/hostler/operator.pub")])
      expect(verifySignature(parsePublicKey(key), JOB, read("job.minisig"))).toEqual({ trustedComment: " für dich " });
  }

  const before = read(path);
  expect(await job(["keygen"])).toMatchObject({ code: 125, stdout: "", stderr: expect.stringContaining("--force") });
  expect((await job(["keygen", "-Wf", "-s", "job/key", "-p", path])).code).toBe(125);
  expect(read(path)).toBe(before);
  expect((await job(["keygen", "-Wf"], "", { XDG_CONFIG_HOME: join(cwd, ".config"), HOME: "/dev/null" })).code).toBe(0);
  expect(read(path)).not.toBe(before);
  expect(readdirSync(join(cwd, ".config/hostler"))).toEqual(["operator.key", "operator.pub"]);
  expect(existsSync(join(cwd, "home"))).toBe(false);
});

it("signs with minisign's keys, with and without a password", async () => {
  const { job, sh } = desk();
  // Short of memory, minisign settles for a cheaper scrypt than its usual 1 GiB.
  sh(
    "minisign -GW -s plain.key -p plain.pub; ulimit -v 30000; minisign -G -s locked.key -p locked.pub",
    "pä ß\npä ß\n",
  );
  expect((await job(["sign", "--key", "plain.key", "job"])).code).toBe(0);
  expect(sh("minisign -VHQm job -p plain.pub")).toMatch(/^timestamp:\d+\tfile:job\thashed\n$/);
  const wrong = await job(["sign", "-s", "locked.key", "job"], "pä ß\n", { HOSTLER_KEY_PASSWORD: "other" });
  expect(wrong).toMatchObject({ code: 125, stderr: "hostler: wrong password for this key\n" });
  expect((await job(["sign", "-s", "locked.key", "-t", "mine", "job"], "pä ß\r\nmore")).code).toBe(0);
  expect(sh("minisign -VHQm job -p locked.pub")).toBe("mine\n");
  const saved = Buffer.from("\ufeffpä ß\r\n", "utf16le");
  for (const input of [saved, Buffer.from(saved).swap16(), "\ufeffpä ß"])
    expect(await job(["sign", "-s", "locked.key", "job"], input)).toMatchObject({ code: 0 });
});

it("asks twice on a terminal without echo, and encrypts as minisign does", async () => {
  const { cwd, env, sh } = desk();
  const command = `${process.execPath} ${CLI} job keygen -s my.key`;
  const running = capture(["script", "-qec", command, "/dev/null"], { cwd, env, input: null });
  for (const prompt of ["Password", "again"]) {
    await expect.poll(running.printed).toContain(prompt);
    running.child.stdin.write("sesamx\x7fe\r");
  }
  expect(await running).toMatchObject({ code: 0, stdout: expect.not.stringMatching(/sesam|not encrypted/) });
  expect(sh("minisign -Sm job -s my.key; minisign -Vm job -p my.pub", "sesame\n")).toMatch(/decrypting.*verified/s);
});

it("says why it refuses a signature or a key, and accepts no damaged signature", () => {
  const [pair, other] = [generateKeyPair(undefined), generateKeyPair(undefined)];
  const [key, otherKey] = [parsePublicKey(pair.publicKey), parsePublicKey(other.publicKey)];
  const secret = openSecretKey(pair.secretKey, undefined);
  const text = sign(secret, JOB, "once");
  expect(verifySignature(key, JOB, `\ufeff${text.replaceAll("\n", "\r\n")}\r\n`).trustedComment).toBe("once");
  expect(() => verifySignature(otherKey, JOB, text)).toThrow(
    refusal("forbidden", `another key, ${key.id}.*${otherKey.id}`),
  );
  expect(() => verifySignature(key, JOB.subarray(1), text)).toThrow(refusal("forbidden", "altered after"));
  expect(() => verifySignature(key, JOB, text.replace(": once", ": twice"))).toThrow(refusal("forbidden", "comment"));
  expect(() => verifySignature(key, JOB, pair.publicKey)).toThrow(refusal("invalid_request", "not a minisign sig"));
  expect(() => parsePublicKey(pair.secretKey)).toThrow(refusal("invalid_request", "not a minisign public"));
  expect(() => openSecretKey(pair.publicKey, "")).toThrow(refusal("invalid_request", "not a minisign secret"));
  expect(() => sign(secret, JOB, "two\nlines")).toThrow(refusal("invalid_request", "one line"));

  const greedy = Buffer.from(pair.secretKey.split("\n")[1], "base64").fill("Sc", 2, 4).fill(0xff, 38, 54);
  expect(() => openSecretKey(greedy.toString("base64"), "x")).toThrow(refusal("limit_exceeded", "1 GiB"));

  const places = fc.integer({ min: text.indexOf("\n"), max: text.length - 2 });
  const damaged = fc.property(places, fc.stringMatching(/^[!-~]{0,2}$/), (at, put) => {
    const changed = text.slice(0, at) + put + text.slice(at + 1);
    fc.pre(changed !== text);
    expect(() => verifySignature(key, JOB, changed)).toThrow(refusal(expect.stringMatching(/forbidden|invalid/), /./));
  });
  fc.assert(damaged, { seed: 20_261_221, numRuns: 200 });
});
