import { readFileSync, statSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Argument, type Command } from "commander";
import { readTextFile } from "../../linux/text-file.js";
import type { Hostler } from "../../sdk/hostler.js";
import type { JobInfo } from "../../sdk/types/data.js";
import { HostlerError, hasCode, unless } from "../../wire/errors.js";
import { JOB_OPERATIONS, parseJob } from "../../wire/job.js";
import { formatBytes, limits } from "../../wire/limits.js";
import { type Context, OUR_FAILURE } from "../context.js";
import { withJsonFlag, withYesFlag } from "../flags.js";
import { forEach } from "../for-each.js";
import { age, note, print, printable, printListing } from "../output.js";
import { acrossRestarts } from "../restart.js";
import { duration, positiveInteger } from "../values.js";

/** It queues a job while the host restarts, but also for good reasons, such as an update window. */
const MOST_TRIES_AT_A_HUB = 30;

import { waitsFor } from "./apply.js";
import { addJobKeyCommands } from "./job-keys.js";

interface NewFlags {
  expires?: number;
  host?: string;
  incarnation?: string;
  from?: string;
  to?: string;
  key?: string;
  duration?: string;
}

function readJob(path: string): Buffer {
  const stats = unless(["ENOENT", "ENOTDIR", "EACCES"], () => statSync(path));
  if (!stats?.isFile())
    throw new HostlerError("not_found", `cannot read ${path}; give the file that "hostler job new" printed`);
  if (stats.size <= limits.jobBytes) return readFileSync(path);
  throw new HostlerError("limit_exceeded", `${path} is over the ${formatBytes(limits.jobBytes)} limit for a job`);
}

function assignment(word: string): [string, string] {
  const [, name, value = ""] = /^([^=]+)=(.*)$/s.exec(word) ?? [];
  if (name) return [name, value];
  throw new HostlerError("invalid_request", `write a job's argument as NAME=VALUE, not ${JSON.stringify(word)}`);
}

/** A signer who gave two values must not get one of them by chance. */
function argumentsOf(given: [name: string, value: string][]): Record<string, string> {
  const all = Object.fromEntries(given);
  const [twice] = given.find(([name, value]) => all[name] !== value) ?? [];
  if (twice === undefined) return all;
  throw new HostlerError("invalid_request", `the argument "${twice}" has two values; give it once`);
}

export function addJobCommands(program: Command, context: Context): void {
  const { signal } = context;
  const job = program.command("job").description("make, sign and submit jobs that need the operator's signature");
  addJobKeyCommands(job, context);

  job
    .command("new")
    .description("print a job for this host, to be signed")
    .addArgument(new Argument("<OPERATION>", Object.keys(JOB_OPERATIONS).join(", ")))
    .argument("<TARGET>", 'an instance, a storage target, or "host"')
    .argument("[NAME=VALUE...]", "its arguments")
    .option("--from <BACKUP>", "for restore")
    .option("--to <NEW>", "for restore")
    .option("--key <FILE>", "for break-glass: the SSH public key to admit", (file) => readTextFile(file).trim())
    .option("--duration <TIME>", "for break-glass: how long it stays open (default 1h)")
    .option("--expires <TIME>", "how long it can be submitted for (default 1h)", duration)
    .option("--host <ID>", "in place of what the agent says")
    .option("--incarnation <ID>", "likewise; with both, no agent is needed")
    .action(
      async (operation: string, target: string, words: string[], { expires, host, incarnation, ...rest }: NewFlags) => {
        const text = await context.hostler.jobs.draft(operation, target, {
          ...{ host, incarnation, signal, arguments: argumentsOf([...words.map(assignment), ...Object.entries(rest)]) },
          expires: expires === undefined ? undefined : new Date(Date.now() + expires),
        });
        process.stdout.write(text);
      },
    );

  withJsonFlag(job.command("submit"))
    .description("deliver a job with FILE.minisig, and wait for its result")
    .argument("<FILE>")
    .action(async (path: string, { json }: { json?: boolean }) => {
      const bytes = readJob(path);
      if (!statSync(`${path}.minisig`, { throwIfNoEntry: false }))
        throw new HostlerError(
          "not_found",
          `there is no signature ${path}.minisig; make it with "hostler job sign" or "minisign -Sm"`,
        );
      const signature = readTextFile(`${path}.minisig`);
      const info = await context.hostler.jobs.submit(bytes, signature, { signal }).catch(async (error: unknown) => {
        if (!hasCode(error, "agent_unreachable") || !error.details.restarting) throw error;
        let tries = MOST_TRIES_AT_A_HUB;
        const again = async ({ jobs }: Hostler): Promise<JobInfo> => {
          const outcome = await jobs.submit(bytes, signature, { signal });
          if (outcome.state !== "queued" || --tries === 0) return { ...outcome, repeated: false };
          await sleep(1000, undefined, { signal });
          throw new HostlerError("agent_unreachable", "the hub cannot reach the host yet");
        };
        return acrossRestarts(signal, again, process.env.HOSTLER_URL ? parseJob(bytes).host : undefined);
      });
      const { repeated, ...first } = info;
      if (repeated) note("this job has run already; here is its first result");
      print(
        json
          ? JSON.stringify(first, null, 2)
          : printable(`${info.operation} ${info.target} ${info.state}: ${info.result}`),
      );
      if (info.state !== "succeeded" && info.state !== "queued") context.exitCode = OUR_FAILURE;
    });

  withJsonFlag(job.command("ls"))
    .description("list the jobs that have been accepted, and the changes that wait for one")
    .action(async (flags: { json?: boolean }) => {
      const [jobs, held] = await Promise.all([
        context.hostler.jobs.list({ signal }),
        context.hostler.jobs.held({ signal }),
      ]);
      const waiting = held.map((step) => ({
        ...{ nonce: step.change, operation: "approve", target: step.id, state: "held", acceptedAt: undefined },
        result: `${waitsFor(step)}: ${step.action} ${step.kind} (${step.reasons.join("; ")})`,
        changes: step.changes,
      }));
      printListing([...jobs.map(({ repeated, ...rest }) => rest), ...waiting], flags, {
        NONCE: ({ nonce }) => nonce.slice(0, 8),
        OPERATION: ({ operation }) => operation,
        TARGET: ({ target }) => target,
        ACCEPTED: ({ acceptedAt }) => age(acceptedAt),
        STATE: ({ state }) => state,
        RESULT: ({ result }) => result,
      });
      for (const { change, id, source, changes } of flags.json ? [] : held)
        if (changes.length > 0)
          print(printable([`\n${change.slice(0, 8)}, for ${id}, from ${source}:`, ...changes].join("\n    ")));
    });

  withYesFlag(job.command("approve"))
    .description("let held changes through, as the machine's owner")
    .argument("<TARGET...>", 'what has a held change, or the nonce that "job ls" shows for that very change')
    .action((ids: string[], { yes }: { yes?: boolean }) =>
      forEach(context, ids, (id) =>
        context.withConsent(yes, (confirm) => context.hostler.jobs.approve(id, { confirm, signal })),
      ),
    );

  withJsonFlag(program.command("audit"))
    .description("show the audit log, and verify all of it; exits 1 if it has been tampered with")
    .addArgument(new Argument("[verify]", "only verify it").choices(["verify"]))
    .option("--verify", "the same")
    .option("-n, --lines <COUNT>", "how many entries to show", positiveInteger, 100)
    .action(async (word: string | undefined, flags: { json?: boolean; verify?: boolean; lines: number }) => {
      const count = word || flags.verify ? 0 : flags.lines;
      const { entries, verified, problem } = await context.hostler.jobs.audit({ count, signal });
      if (count > 0) {
        printListing(entries, flags, {
          "#": ({ sequence }) => `${sequence}`,
          TIME: ({ time }) => time.toLocaleString("sv"),
          BY: ({ actor }) => actor,
          ACTION: ({ action }) => action,
          TARGET: ({ target }) => target,
          OUTCOME: ({ outcome, detail }) => outcome + (detail && `: ${detail}`),
        });
      }
      const verdict = problem
        ? `the audit log is broken: ${problem}`
        : `the audit log is intact: ${verified} entries verified`;
      if (count === 0 && flags.json) print(JSON.stringify({ verified, problem }, null, 2));
      (count === 0 && !problem && !flags.json ? print : note)(verdict);
      if (problem) context.exitCode = 1;
    });
}
