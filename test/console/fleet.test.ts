import { expect, test } from "vitest";
import { sharedFleet } from "../support/fleet.js";
import { signed } from "../support/site.js";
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

const SHOP =
  '[[instance]]\nid = "shop"\nimage = "minimal"\nargs = ["sleep", "1d"]\nnetwork = "none"\nstate = "running"\n';

const fleet = sharedFleet(["north"]);
const open = sharedBrowser();

async function signIn(token, route = "workloads") {
  const page = await open(`${fleet.url()}/#/${route}`, { ignoreHTTPSErrors: true });
  await page.getByLabel("API token").fill(token);
  await press(page, "Sign in");
  await button(page, "Sign out").waitFor();
  return page;
}

test("a team without hosts makes and uses a sandbox, and a revoked token is signed out", async () => {
  const page = await signIn(await fleet.newToken("--team", "blue", "--role", "member", "--label", "blue"), "hosts");
  await sees(page, "Your team has no hosts of its own");
  await follow(page, "Workloads");
  await press(page, "New sandbox");
  await page.getByLabel("Network").selectOption("none");
  await submit(page, "Create");
  await follow(page, "Terminal");
  await onScreen(page, /[#$]/);
  await page.keyboard.type("echo $((6*7)) >/tmp/answer; echo done$?\n");
  await onScreen(page, "done0");
  await follow(page, "Files");
  await press(page, "tmp");
  expect((await downloaded(page, "Download answer")).toString()).toBe("42\n");
  await upload(page, "more", "text");
  await row(page, "more").waitFor();
  await press(page, "Destroy");
  await submit(page, "Destroy");
  await sees(page, "Nothing runs here yet");

  const { tokens } = await fleet.hostler.rpc.host.listTokens({});
  await fleet.hostler.rpc.host.revokeToken({ id: tokens.find(({ label }) => label === "blue").id });
  await sees(page, "Sign in to Hostler");
  expect(await page.evaluate(() => localStorage.length + sessionStorage.length)).toBe(0);
});

test("an admin declares an instance and drains its host, which a viewer can only watch", async () => {
  const page = await signIn(fleet.token, "hosts");
  await follow(page, "north");
  await sees(page, "Filesystems");
  await follow(page, "Desired state");
  await page.getByLabel("Desired state").fill(SHOP);
  await press(page, "Preview the plan");
  await page.getByRole("listitem").filter({ hasText: "shop" }).waitFor();
  await fleet.hosts[0].remote.apply("# Another admin's.\n");
  await press(page, "Apply");
  await sees(page, "has been stored since the preview");
  await shot(page, "fleet plan outdated");
  await press(page, "Preview the plan");
  await press(page, "Apply");
  await sees(page, "Result");
  await sees(page, "Stored at the hub");
  await press(page, "Drain");
  await button(page, "Stop draining").waitFor();
  expect((await fleet.hostler.fleet.host("north")).draining).toBe(true);
  await shot(page, "fleet state");
  await follow(page, "Workloads");
  await follow(page, "shop");
  await follow(page, "Terminal");
  await sees(page, 'needs remote_access = "full"');
  await shot(page, "fleet refused");

  const viewer = await signIn(await fleet.newToken("--role", "viewer"));
  await follow(viewer, "shop");
  await sees(viewer.locator(".chart.memory"), /MiB/);
  expect(await viewer.locator(".tabs a").allInnerTexts()).toEqual(["Overview", "Console", "Backups"]);
  expect(await viewer.locator(".page-head button").count()).toBe(0);
});

test("a job and desired state wait for a host that is away", async () => {
  const [north] = fleet.hosts;
  await north.remote.apply(SHOP);
  const page = await signIn(fleet.token);
  await press(page, "Destroy shop");
  const [job, signature] = signed((await downloaded(page, "Download the job")).toString());
  expect(JSON.parse(job)).toMatchObject({ operation: "destroy", host: north.id, target: "shop" });
  await north.agent.kill("SIGTERM");
  await dialog(page).getByLabel("Signature").fill(signature);
  await submit(page, "Submit");
  await sees(page, "will run the job when it is back");
  await row(page, "host offline").waitFor();
  await shot(page, "fleet workloads");

  await follow(page, "Hosts");
  await follow(page, "north");
  await follow(page, "Desired state");
  await page.getByLabel("Desired state").fill("# Nothing.\n");
  await press(page, "Preview the plan");
  await press(page, "Store without a plan");
  await sees(page, "The host has yet to take the stored state");
  await follow(page, "Approvals");
  await row(page, "queued").waitFor();
  await shot(page, "fleet away");
  await north.agent.start();
  await row(page, "succeeded").waitFor();
  expect(await north.hostler.instances.list()).toEqual([]);
  await follow(page, "Alerts");
  await sees(page, "No alerts");
});
