// A stand-in for SteamCMD, which cannot run without Steam.
import { chmodSync, existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";

const state = (hex) => `echo "Error! App '$app' state is ${hex} after update job."; exit 8`;
const reason = (text) => `echo "ERROR! Failed to install app '$app' (${text})"; exit 8`;

/** Shell text, which sees the app id as $app and the install folder as $root. */
const scenarios = {
  installed: `progress; mkdir -p "$root/steamapps"; : > "$root/steamapps/appmanifest_$app.acf"; installed`,
  current: `echo "Success! App '$app' already up to date."`,
  "self-update": `echo '[----] Update complete, launching...'; exit 42`,
  fresh: "exit 7",
  silent: "exit 0",
  "no-login": "exit 5",
  "no-subscription": reason("No subscription"),
  "missing-configuration": reason("Missing configuration"),
  "write-failure": reason("Disk write failure"),
  "invalid-platform": reason("Invalid platform"),
  ...Object.fromEntries(
    ["0x202", "0x212", "0x402", "0x602", "0x606", "0x626", "0x6A6", "0x6"].map((hex) => [hex, state(hex)]),
  ),
  "stale-manifest": `if [ -e "$root/steamapps/appmanifest_$app.acf" ]; then ${state("0x6")}; fi; installed`,
  // Like the real one, the work is done by a child of the script.
  hang: `progress; sleep 600 & echo "worker $!"; wait`,
};

/** Each run plays the next step, and the last one repeats. A step is a scenario's name, or shell text. */
export function fakeSteamCmd(folder, ...steps) {
  const program = join(folder, "steamcmd");
  const records = join(folder, "steamcmd-runs");
  mkdirSync(records, { recursive: true });
  chmodSync(records, 0o777);
  const play = (...next) => {
    const cases = next.map(
      (step, index) => `${index === next.length - 1 ? "*" : index}) ${scenarios[step] ?? step}\n;;`,
    );
    writeFileSync(join(records, "steps"), `case $((run - ${runs().length})) in\n${cases.join("\n")}\nesac\n`);
  };
  const runs = () => {
    const all = [];
    for (let run = 0; existsSync(join(records, `${run}.args`)); run++) {
      const read = (kind) =>
        readFileSync(join(records, `${run}.${kind}`), "utf8")
          .split("\n")
          .slice(0, -1);
      all.push({ args: read("args"), script: read("script") });
    }
    return all;
  };
  const text = String.raw`#!/bin/bash
records='${records}'
run=0; while [ -e "$records/$run.args" ]; do run=$((run + 1)); done
: > "$records/$run.script"
printf '%s\n' "$@" > "$records/$run.args"
if [ "$1" = +runscript ]; then
  script=$2; tee "$records/$run.script" < "$script"
  mapfile -t words < <(sed 's/^/+/' "$script" | xargs printf '%s\n'); set -- "${"$"}{words[@]}"
fi
while [ $# -gt 0 ]; do
  case $1 in
    +login) login=1 ;;
    +force_install_dir) root=$2; [ -z "$login" ] || echo 'Please use force_install_dir before logon!' ;;
    +app_update) app=$2 ;;
  esac
  shift
done
progress() {
  printf '\033[0m Update state (0x3) reconfiguring, progress: 0.00 (0 / 0)\r'
  printf ' Update state (0x61) downloading, progress: 12.34 (273066778 / 2212264969)\r\n'
}
installed() { echo "Success! App '$app' fully installed."; }
echo '[  0%] Checking for available updates...'
. "$records/steps"
`;
  writeFileSync(program, text, { mode: 0o755 });
  play(...(steps.length > 0 ? steps : ["installed"]));
  return { program, runs, play };
}
