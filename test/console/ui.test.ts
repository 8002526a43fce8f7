import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readdirSync } from "node:fs";
import { request } from "node:http";
import { afterAll, beforeAll, expect, test } from "vitest";
import { until } from "../../src/wire/deadline.js";
import { SERVER, sharedSite, signed } from "../support/site.js";
import {
  button,
  dialog,
  downloaded,
  follow,
  onScreen,
  press,
  row,
  sees,
  sharedBrowser,
  shot,
  submit,
  upload,
} from "./browser.js";

const MARKUP = '<img src=x onerror="alert(1)">';

const site = sharedSite();
const open = sharedBrowser();
let ui, link, origin, token;

beforeAll(async () => {
  ui = site.agent.cli(["ui", "--listen", "127.0.0.1:0"]);
  await until({ ms: 30_000, waitingFor: "the link" }, () => ui.printed().includes("\n"));
  link = ui.printed().trim();
  [origin, token] = link.split("/#token=");
});

afterAll(async () => {
  ui.child.kill("SIGINT");
  expect((await ui).code).toBe(0);
});

async function openAt(route, options) {
  const page = await open(link, options);
  await page.getByRole("heading", { name: "Workloads" }).waitFor();
  await page.goto(`${origin}/#/${route}`);
  return page;
}

async function ask(path, { method = "POST", ...headers } = {}) {
  const sent = request(origin, { path, method, headers: { "content-type": "application/json", ...headers } });
  const [answer] = await once(sent.end(method === "POST" ? "{}" : undefined), "response");
  return { status: answer.statusCode, headers: answer.headers, text: Buffer.concat(await answer.toArray()).toString() };
}

test("it passes on only API calls with its token, from its own page", async () => {
  const [list, authorization] = ["/hostler.v1.SandboxService/List", `Bearer ${token}`];
  expect(await ask(list, { authorization, origin })).toMatchObject({ status: 200, text: "{}" });
  expect((await ask(list)).status).toBe(401);
  expect((await ask(list, { authorization: "Bearer guess", cookie: `token=${token}` })).status).toBe(401);
  expect((await ask(list, { authorization, origin: "http://127.0.0.1:1" })).status).toBe(403);
  expect((await ask(list, { authorization, host: "rebound.example" })).status).toBe(403);
  for (const path of ["/proxy/box/80/", "/metrics", "/console/../hostler.cjs", "/console/%2e%2e%2fsdk.js"])
    expect((await ask(path, { method: "GET", authorization })).status).toBe(404);

  const { headers } = await ask("/", { method: "HEAD" });
  expect(headers["content-security-policy"]).toMatch(/script-src 'self';.*frame-ancestors 'none'/);
  expect(headers).toMatchObject({ "x-content-type-options": "nosniff", "referrer-policy": "no-referrer" });
  expect(headers["keep-alive"]).toBe("timeout=360");
  const taken = await site.agent.cli(["ui", "--listen", new URL(origin).host]);
  expect(taken).toMatchObject({ code: 125, stderr: expect.stringContaining("give another address with --listen") });
});

test("signing in and out", async () => {
  const page = await open(origin);
  await page.getByLabel("API token").fill("guess");
  await page.keyboard.press("Enter");
  await sees(page, "This is not the token");
  await shot(page, "login");
  await page.goto(link);
  await sees(page, "Nothing runs here yet");
  expect([page.url(), await page.context().cookies()]).toEqual([`${origin}/#/`, []]);
  await page.reload();
  await sees(page, "Nothing runs here yet");
  await shot(page, "empty");
  await press(page, "Sign out");
  await sees(page, "Sign in to Hostler");
  expect(await page.evaluate(() => localStorage.length + sessionStorage.length)).toBe(0);
});

test("a sandbox is created, watched, previewed, paused, forked and destroyed", async () => {
  const page = await openAt("workloads");
  await button(page, "New sandbox").focus();
  await page.keyboard.press("Enter");
  await dialog(page).waitFor();
  await page.keyboard.type("box");
  await page.getByLabel("Network").selectOption("none");
  await page.getByLabel("Memory").fill("lots");
  await page.keyboard.press("Enter");
  await sees(dialog(page), "Give the memory with its unit");
  await shot(page, "create");
  await page.getByLabel("Memory").fill("128m");
  await submit(page, "Create");
  await sees(page.locator(".chart.memory"), /[\d.]+ MiB of 128 MiB/);

  const box = await site.hostler.get("box");
  await box.start(["sh", "-c", `echo hello >/tmp/index.html; echo '${MARKUP}'; httpd -f -p 8080 -h /tmp`]);
  await press(page, "Preview a port");
  await page.getByLabel("Port", { exact: true }).fill("8080");
  await submit(page, "Get the link");
  await shot(page, "sandbox");
  const [preview] = await Promise.all([page.context().waitForEvent("page"), follow(page, /^http:/)]);
  await sees(preview, "hello");
  expect(await preview.evaluate(() => [window.opener, localStorage.length, document.referrer])).toEqual([null, 0, ""]);
  await preview.close();
  await follow(page, "Logs");
  await onScreen(page, MARKUP);

  await press(page, "Pause");
  await sees(page, "This works only while it runs");
  expect((await box.refresh()).status).toBe("paused");
  await press(page, "Resume");
  await button(page, "Pause").waitFor();
  await press(page, "Fork");
  await submit(page, "Fork");
  await press(page, "Destroy");
  await submit(page, "Destroy");
  const [copy, ...others] = await site.hostler.list();
  expect([copy.id === box.id, others]).toEqual([false, []]);
  await row(page, copy.id).waitFor();
  await copy.destroy();
  await sees(page, "Nothing runs here yet");
});

test("the terminal is a real one, outlives the agent and a pause, and hangs up when its page is left", async () => {
  const box = await site.agent.sandbox({ name: "shell", network: "none" });
  const page = await openAt("sandboxes/shell/terminal");
  const enter = (line) => page.keyboard.type(`${line}\n`);
  await onScreen(page, /[#$]/);
  await enter("kept=$((6*7)); echo é$kept; stty size");
  await onScreen(page, /é42\n+\d+ 1\d\d\b/);
  await page.setViewportSize({ width: 390, height: 760 });
  await expect.poll(() => site.sh("shell", "stty size </dev/pts/0")).toMatch(/ [34]\d\n/);
  await enter("echo asleep$kept; sleep 99");
  await onScreen(page, "asleep42");
  await page.keyboard.press("Control+c");
  await onScreen(page, "^C");
  await shot(page, "phone terminal");

  // Or else it might start an agent of its own first.
  ui.child.kill("SIGSTOP");
  await site.agent.restart().finally(() => ui.child.kill("SIGCONT"));
  await enter("echo again$kept");
  await onScreen(page, "again42");
  const hide = (hidden) =>
    page.evaluate((value) => {
      Object.defineProperty(document, "hidden", { value, configurable: true });
      document.dispatchEvent(new Event("visibilitychange"));
    }, hidden);
  const givenBack = page.waitForEvent("requestfailed", (sent) => sent.url().endsWith("/Attach"));
  await hide(true);
  await givenBack;
  await site.sh("shell", "echo meanwhile >/dev/pts/0");
  await box.pause();
  await hide(false);
  await press(page, "Resume");
  await onScreen(page, /^(?!.*again42.*again42).*meanwhile/s);
  await page.locator(".xterm").click();
  await enter("exit 3");
  await sees(page, "Exited with code 3");
  await press(page, "New shell");
  const running = async () => (await box.processes()).filter((each) => each.running).length;
  await expect.poll(running).toBe(1);
  await follow(page, "Workloads");
  await expect.poll(running).toBe(0);
});

test("files are uploaded, edited, renamed, downloaded and deleted", async () => {
  await site.agent.sandbox({ name: "files", network: "none" });
  const page = await openAt("sandboxes/files/files");
  await press(page, "tmp");
  await sees(page, "This folder is empty");
  const large = randomBytes(5 << 20);
  site.write(MARKUP, large);
  await page.locator("input[type=file]").setInputFiles(site.at(MARKUP));
  await sees(page, "Uploaded 1 file");
  expect((await downloaded(page, `Download ${MARKUP}`)).equals(large)).toBe(true);

  await upload(page, "a.ini", "\ufeffone\r\n");
  await press(page, "a.ini");
  await page.getByLabel("Content").waitFor();
  await page.keyboard.type("two\n");
  await page.keyboard.press("Escape");
  await submit(page, "Cancel");
  await site.sh("files", "echo other >/tmp/a.ini");
  await page.keyboard.press("Control+s");
  await sees(page, "a.ini has changed");
  await submit(page, "Overwrite");
  await sees(page, "CRLF · Saved");
  await shot(page, "editor");
  await submit(page, "Close");
  expect((await downloaded(page, "Download a.ini")).toString()).toBe("\ufefftwo\r\none\r\n");

  await press(page, "Rename a.ini");
  await dialog(page).getByLabel("Name", { exact: true }).fill(MARKUP);
  await press(dialog(page), "Rename");
  await sees(page, "exists already");
  await dialog(page).getByLabel("Name", { exact: true }).fill("b.ini");
  await submit(page, "Rename");
  await shot(page, "files");
  await press(page, `Delete ${MARKUP}`);
  await submit(page, "Delete");
  expect(await site.sh("files", "ls -A /tmp")).toBe("b.ini\n");
});

test("a server is declared with a plan, and has a console and files", async () => {
  site.write("game/world", "first\n");
  site.instances.set("game", { id: "game", label: MARKUP, root: "game", ...SERVER, backup: { storage: "near" } });
  const page = await openAt("state");
  await page.getByLabel("Desired state").fill("[[instance]\n");
  await press(page, "Preview the plan");
  await sees(page.getByRole("alert"), /:1\b/);
  await upload(page, "site.toml", site.text);
  await page.getByLabel("Relative paths start in").fill(site.at());
  await page.reload();
  await press(page, "Preview the plan");
  await sees(page, "instance game");
  expect(await site.hostler.instances.list()).toEqual([]);
  await shot(page, "plan");
  await press(page, "Apply");
  await sees(page, "Result");

  await follow(page, "Workloads");
  await press(page, `Start ${MARKUP}`);
  await follow(page, MARKUP);
  await follow(page, "Console");
  await onScreen(page, "first");
  await page.getByLabel("Command").fill(`say ${MARKUP}`);
  await page.keyboard.press("Enter");
  await onScreen(page, `got say ${MARKUP}`);
  await shot(page, "console");
  await follow(page, "Files");
  await upload(page, "plugin.cs", "code");
  await row(page, "plugin.cs").waitFor();
  expect([readdirSync(site.at("game")), await page.locator("main img").count()]).toEqual([["plugin.cs", "world"], 0]);
  await press(page, "Stop");
  await button(page, "Start").waitFor();
});

test("a backup is made, tested and restored", async () => {
  await site.declare("game", SERVER);
  const page = await openAt("backups");
  await press(page, "Back up");
  await sees(page, /Backed up game as \w+ on near/);
  await press(page, "Test");
  await sees(page.getByRole("table", { name: "Backups" }), "passed");
  await shot(page, "backups");
  site.write("game/world", "second\n");
  await press(page, "Restore");
  await submit(page, "Restore");
  expect(site.read("game/world")).toBe("first\n");
});

test("a held change is signed, and the audit log has it", async () => {
  await site.declare("old", { ...SERVER, backup: undefined });
  site.instances.delete("old");
  await site.apply();
  const page = await openAt("approvals", { colorScheme: "dark" });
  await button(page, "Sign").waitFor();
  await shot(page, "approvals");
  await press(page, "Sign");
  const job = (await downloaded(page, "Download the job")).toString();
  // The signature comes later, to a page that has been loaded anew.
  await page.reload();
  await press(page, "Sign");
  await page.getByLabel("Signature").fill(signed(`${job} `)[1]);
  await press(dialog(page), "Submit");
  await sees(dialog(page).getByRole("alert"), /signature/);
  await shot(page, "sign");
  await upload(dialog(page), "job.minisig", signed(job)[1]);
  await expect.poll(() => page.getByLabel("Signature").inputValue()).toBe(signed(job)[1]);
  await submit(page, "Submit");
  await sees(page, "Nothing is waiting");
  expect((await site.hostler.instances.list()).map(({ id }) => id)).not.toContain("old");
  await follow(page, "Audit log");
  await sees(page, "The chain is intact");
  await row(page, "approve").first().waitFor();
  await shot(page, "audit");
});

test("every page fits a phone, and the theme can be chosen", async () => {
  const page = await openAt("workloads", { viewport: { width: 390, height: 760 } });
  for (const name of ["Workloads", "Desired state", "Approvals", "Audit log", /^Host$/]) {
    await follow(page.getByRole("navigation", { name: "Main" }), name);
    await page.getByRole("heading", { name, level: 1 }).waitFor();
    await expect.poll(() => page.getByLabel("Loading").count()).toBe(0);
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(390);
    await shot(page, `phone ${name}`);
  }
  const ground = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  expect(await ground()).toBe("rgb(246, 247, 247)");
  await press(page, "Use the dark theme");
  await page.reload();
  await sees(page, "Filesystems");
  expect(await ground()).toBe("rgb(15, 20, 22)");
});
