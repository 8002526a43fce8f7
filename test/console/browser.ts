import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import koffi from "koffi";
import { chromium } from "playwright-core";
import { afterAll, beforeAll, expect, onTestFinished } from "vitest";

// Chromium drops its requests whenever an address comes or goes, as other files' do. So these get a network of their own.
const CLONE_NEWNET = 0x40000000;
expect(koffi.load("libc.so.6").func("int unshare(int)")(CLONE_NEWNET)).toBe(0);
execFileSync("ip", ["link", "set", "lo", "up"]);

/** One Chromium for the file. Each call of the result gives a page in a profile of its own. */
export function sharedBrowser() {
  let browser;
  beforeAll(async () => {
    const executablePath = execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
    browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
  });
  afterAll(() => browser?.close());
  return async (url, options = {}) => {
    const context = await browser.newContext({ viewport: { width: 1280, height: 800 }, ...options });
    context.setDefaultTimeout(20_000);
    const page = await context.newPage();
    const faults = [];
    page.on("pageerror", (error) => faults.push(error.message));
    // What the page's policy refuses shows only here.
    page.on("console", (line) => /Content Security Policy|Trusted/.test(line.text()) && faults.push(line.text()));
    onTestFinished(async ({ task }) => {
      if (task.result?.state === "fail" && !page.isClosed()) await shot(page, `failed ${task.name.slice(0, 20)}`);
      await context.close();
      expect(faults).toEqual([]);
    });
    await page.goto(url);
    return page;
  };
}

/** Only with HOSTLER_TEST_SCREENSHOTS, which names a folder. */
export async function shot(page, name) {
  const folder = process.env.HOSTLER_TEST_SCREENSHOTS;
  if (folder) await page.screenshot({ path: join(folder, `${name.replace(/\W/g, "-")}.png`), animations: "disabled" });
}

export const button = (scope, name) => scope.getByRole("button", { name, exact: true });
export const press = (scope, name) => button(scope, name).click();
export const follow = (scope, name) => scope.getByRole("link", { name }).first().click();
export const sees = (scope, text) => scope.getByText(text).first().waitFor();
export const dialog = (page) => page.getByRole("dialog").last();
export const row = (page, text) => page.getByRole("row").filter({ hasText: text });

/** Presses a dialog's button, and waits for the dialog to close. */
export async function submit(page, name) {
  const element = await dialog(page).elementHandle();
  await press(dialog(page), name);
  await element.waitForElementState("hidden");
}

export function onScreen(page, pattern) {
  return expect.poll(() => page.locator(".xterm-rows:visible").innerText()).toMatch(pattern);
}

export async function downloaded(page, name) {
  const [download] = await Promise.all([page.waitForEvent("download"), press(page, name)]);
  return readFileSync(await download.path());
}

export function upload(scope, name, content) {
  return scope
    .locator("input[type=file]")
    .setInputFiles({ name, mimeType: "text/plain", buffer: Buffer.from(content) });
}
