// The guides are run as they are written, in one shell each.
import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, it, onTestFinished } from "vitest";
import { CLI, capture, TestAgent } from "../support/agent.js";

const OUTPUTS = {
  sandboxes: /^42\n.*\nhello\nbefore\n.*server\.js\n.*\nawake\n/s,
  "game-servers": /teeworlds .*running.*teeworlds .*running.*\nsv_name "My server"\n/s,
  fleet: /shop-1 .*online.*\nrefused\n.*restore +till/s,
};

it.each(readdirSync("docs/guides"))("runs the guide %s", async (file) => {
  const agent = new TestAgent();
  onTestFinished(() => agent.dispose());
  const folder = join(agent.root, "work");
  mkdirSync(folder);
  symlinkSync(CLI, join(agent.root, "hostler"));
  const blocks = [...readFileSync(join("docs/guides", file), "utf8").matchAll(/^```sh\n(.*?)^```/gms)];
  // Also after a failure, the agent that it started goes, and so does its hub.
  const start = 'ip link set lo up; trap "set +e; unset HOSTLER_URL; hostler shutdown; kill \\$(jobs -p); wait" EXIT';
  const script = [start, ...blocks.map(([, block]) => block)].join("\n");
  const env = { ...agent.env, HOME: folder, PATH: `${agent.root}:${process.env.PATH}`, HOSTLER_KEY_PASSWORD: "secret" };
  const { code, stdout, stderr } = await capture(["unshare", "--net", "bash", "-ec", script], { cwd: folder, env });
  expect([code, stdout], stderr).toEqual([0, expect.stringMatching(OUTPUTS[file.replace(".md", "")])]);
});

it("has no link that leads nowhere", () => {
  const pages = ["README.md", ...readdirSync("docs", { recursive: true }).map((name) => join("docs", name))];
  const anchorsOf = (page) =>
    [...readFileSync(page, "utf8").matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );
  const broken = pages
    .filter((page) => page.endsWith(".md"))
    .flatMap((page) =>
      [...readFileSync(page, "utf8").matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].flatMap(
        ([link, path, anchor]) => {
          const target = path ? join(dirname(page), path) : page;
          return existsSync(target) && (!anchor || anchorsOf(target).includes(anchor)) ? [] : `${page}: ${link}`;
        },
      ),
    );
  expect(broken).toEqual([]);
});
