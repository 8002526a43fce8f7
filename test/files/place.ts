import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { Jail } from "../../src/files/jail.js";
import { gather } from "../../src/wire/bytes.js";

export const signal = new AbortController().signal;
export const bytes = (text: string) => [Buffer.from(text)];
export const fails = (work: Promise<unknown>, code: string) =>
  expect(work).rejects.toMatchObject({
    name: "HostlerError",
    code,
    message: expect.not.stringContaining("jail-test-"),
  });

/** A jail beside a folder that must come out of the test untouched, with no descriptor left open. */
export function place() {
  const top = fs.mkdtempSync(join(tmpdir(), "jail-test-"));
  const [root, outside] = [join(top, "root"), join(top, "outside")];
  for (const folder of [root, outside]) fs.mkdirSync(folder);
  fs.writeFileSync(join(outside, "secret"), "outside", { mode: 0o640 });
  onTestFinished(async () => {
    try {
      expect(fs.readdirSync(outside)).toEqual(["secret"]);
      expect(fs.readFileSync(join(outside, "secret"), "utf8")).toBe("outside");
      expect(fs.statSync(join(outside, "secret")).mode & 0o777).toBe(0o640);
      const held = (fd: string) => fs.existsSync(`/proc/self/fd/${fd}`) && fs.readlinkSync(`/proc/self/fd/${fd}`);
      await expect.poll(() => fs.readdirSync("/proc/self/fd").map(held).join(), { timeout: 2000 }).not.toContain(top);
    } finally {
      fs.rmSync(top, { recursive: true });
    }
  });
  const jail = new Jail(root);
  const text = async (path: string) => `${await gather(jail.read(path), path, "")}`;
  return { top, root, outside, jail, text, at: (path: string) => join(root, path) };
}
