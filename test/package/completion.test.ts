import { execFileSync } from "node:child_process";
import { mkdirSync, readdirSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { Readable } from "node:stream";
import { beforeAll, expect, it, onTestFinished, vi } from "vitest";
import { answerFor } from "../../src/cli/completion/answer.js";
import { Context } from "../../src/cli/context.js";
import { createProgram } from "../../src/cli/program.js";
import { CLI, scratch, sharedAgent } from "../support/agent.js";

const agent = sharedAgent({
  config: '[sandbox]\npool = 0\n[[instance]]\nid = "bakery"\nroot = "."\nexecutable = "true"',
});
beforeAll(async () => {
  await (await agent.hostler.create({ name: "boxer", network: "none" })).snapshot("ready");
  vi.stubEnv("HOSTLER_HOME", agent.home);
});

/** The words, after "FILES" if paths fit too. */
async function offered(line) {
  const [first, ...rest] = (await answerFor(createProgram(new Context()), Readable.from([`hostler ${line}`]))).split(
    "\n",
  );
  return [...(first === "files" ? ["FILES"] : []), ...rest.map((each) => each.split("\t")[0])].join(" ");
}

it.each([
  ["sna", "snapshot"],
  ["help sna", "snapshot"],
  ["service ", "install uninstall status help"],
  ["run --netw", ""],
  ["run --on-expiry ", "destroy pause stop"],
  ["run --on-expiry=p", "--on-expiry=pause"],
  ["run --template ", "ready"],
  ["run --name ", ""],
  ["run --env-file ", "FILES"],
  ["run ls --na", ""],
  ["run -- --na", ""],
  ["exec ", "boxer"],
  ["exec -itw /tmp -e 'A=b c' -e \"D=e f\" -e G=h\\ i b", "boxer"],
  ["exec -w/tmp b", "boxer"],
  ["exec -itw ", ""],
  ["exec boxer --tt", "--tty"],
  ["exec boxer ls --tt", ""],
  ["start ", "bakery"],
  ["logs b", "boxer bakery"],
  ["rm boxer ba", "bakery"],
  ["cp here ", "FILES boxer: bakery:"],
  ["snapshot ", "create ls rollback rm help boxer"],
  ["snapshot --disk", "--disk-only"],
  ["snapshot boxer ", ""],
  ["snapshot rollback boxer ", "ready"],
  ["setup h", "hub"],
  ["host drain ", ""],
  ["nonsense 'open", ""],
])("completes `%s`", async (line, expected) => expect(await offered(line)).toBe(expected));

it("starts no agent", async () => {
  const folder = scratch();
  vi.stubEnv("HOSTLER_HOME", join(folder, "home"));
  onTestFinished(() => vi.stubEnv("HOSTLER_HOME", agent.home));
  expect([await offered("exec "), readdirSync(folder)]).toEqual(["", []]);
});

it.each([
  ["bash", "env HISTFILE= bash --norc", 'eval "$(hostler completion bash)"'],
  ["zsh", "zsh -f", "autoload -U compinit; compinit -uD; source <(hostler completion zsh)"],
  ["fish", "fish --no-config --private", "set fish_autosuggestion_enabled 0; hostler completion fish | source"],
])("works at the prompt of %s", async (_, shell, load) => {
  const folder = scratch();
  mkdirSync(join(folder, "bin"));
  symlinkSync(CLI, join(folder, "bin/hostler"));
  writeFileSync(join(folder, "my vars"), "");
  const env = { ...agent.env, HOME: folder, PATH: `${folder}/bin:${dirname(process.execPath)}:${process.env.PATH}` };
  const tmux = (...args) =>
    execFileSync("tmux", ["-S", join(folder, "tmux"), ...args], { env, cwd: folder, encoding: "utf8" });
  const shown = () => expect.poll(() => tmux("capture-pane", "-p"), { interval: 100 });
  tmux("-f", "/dev/null", "new-session", "-d", "-x", "200", shell);
  onTestFinished(() => void tmux("kill-server"));
  tmux("send-keys", `${load}; printf 'load%s\\n' ed`, "Enter");
  await shown().toContain("loaded");
  for (const [typed, completed] of [
    ["hostler exe", "hostler exec X"],
    ["hostler exec -e 'A=b c' bo", "hostler exec -e 'A=b c' boxer X"],
    ["hostler run --on-expiry=pa", "hostler run --on-expiry=pause X"],
    ["hostler run --env-file=my", "hostler run --env-file=my\\ vars X"],
    ["hostler cp bo", "hostler cp boxer:X"],
  ]) {
    tmux("send-keys", "C-u", typed, "Tab", "X");
    await shown().toContain(completed);
  }
});
