// Preloaded into the warden and its agent. Kills both just before each step of an update, the first time that it comes.
const fs = require("node:fs");
const { basename, join } = require("node:path");

const warden = Number(process.env.HOSTLER_WARDEN ?? process.pid);

function dieOnce(step) {
  const mark = join(process.env.KILLED_AT, step);
  if (fs.existsSync(mark)) return;
  fs.writeFileSync(mark, "");
  process.kill(warden, "SIGKILL");
  process.kill(process.pid, "SIGKILL");
}

function before(name, stepOf) {
  const original = fs[name];
  fs[name] = (...args) => {
    const step = `${args[0]}`.includes("/update/") && stepOf(...args);
    if (step) dieOnce(step);
    return original(...args);
  };
}

before("renameSync", (from, to) => {
  if (basename(to) !== "update.json") return `replace ${basename(to)}`;
  const { trial } = JSON.parse(fs.readFileSync(from, "utf8"));
  return `record ${trial?.phase === "trying" && trial.attempts > 0 ? "attempt" : (trial?.phase ?? "outcome")}`;
});
before("rmSync", (path) => /\/(current|trial)$/.test(path) && fs.existsSync(path) && `remove ${basename(path)}`);
