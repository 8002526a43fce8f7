// The opening and ending of access. Nothing here rests on the caller's word: a job is checked against root's records.
import { rmSync } from "node:fs";
import type { Consent, Grant } from "../../linux/break-glass-records.js";
import { runsSystemd } from "../../linux/init-system.js";
import { bootId, isAlive, killAndWait, sendSignal } from "../../linux/processes.js";
import { runTool, startTool } from "../../linux/tool.js";
import { formatAddress } from "../../wire/address.js";
import { accessAskedBy, noConsent, WHOLE_HOST } from "../../wire/break-glass.js";
import { until } from "../../wire/deadline.js";
import { HostlerError, messageOf } from "../../wire/errors.js";
import { type Job, parseJob } from "../../wire/job.js";
import { parsePublicKey, verifySignature } from "../../wire/minisign.js";
import type { Happening, Register } from "./register.js";
import { authorize, configureSshd } from "./sshd.js";
import { wardenArguments } from "./warden.js";

const START_MS = 20_000;
const STOP_MS = 5000;

function authenticate({ operatorKey, hostId }: Consent, bytes: Buffer, signature: string): Job {
  verifySignature(parsePublicKey(operatorKey), bytes, signature);
  const job = parseJob(bytes);
  if (job.operation !== "break-glass" || job.host !== hostId || ![WHOLE_HOST, hostId].includes(job.target))
    throw new HostlerError("forbidden", `this is not a break-glass job for the host "${hostId}"`);
  if (Date.parse(job.expires) > Date.now()) return job;
  throw new HostlerError("forbidden", `the job expired at ${job.expires}; make a new one`);
}

/** Takes the place of any earlier grant. */
export async function openGrant(register: Register, bytes: Buffer, signature: string): Promise<void> {
  const consent = register.consent.read();
  if (!consent) throw noConsent();
  const { nonce, arguments: asked } = authenticate(consent, bytes, signature);
  const { key, ms } = accessAskedBy(asked);
  await register.spend(nonce);
  const hostKeyFingerprint = await configureSshd(register);
  await endGrant(register, { actor: "operator", outcome: "closed", detail: "another job took its place" });

  const end = new Date(Date.now() + ms);
  const grant: Grant = {
    ...{ nonce, hostKeyFingerprint, keyFingerprint: key.fingerprint },
    ...{ listen: consent.listen, until: end.toISOString(), boot: bootId() },
  };
  authorize(register, key, end);
  register.put(register.grant, grant);
  try {
    await startWarden(register.folder, nonce, ms);
    const { problem } = await until({ ms: START_MS, waitingFor: "it to listen" }, () => register.wardenOf(grant));
    if (problem) throw new HostlerError("conflict", problem);
  } catch (cause) {
    for (const path of [register.grant.path, register.at("authorized_key")]) rmSync(path, { force: true });
    const advice = "free the port, or change [break_glass] listen and consent again";
    const message = `cannot serve SSH on ${formatAddress(grant.listen)} (${messageOf(cause)}); ${advice}`;
    throw new HostlerError("conflict", message, { cause });
  }
}

/** As a unit of its own, it is clear of the agent's limits and restarts, and systemd enforces the deadline too. */
async function startWarden(folder: string, nonce: string, ms: number): Promise<void> {
  const argv = [process.execPath, process.argv[1] ?? "", ...wardenArguments(folder, nonce)];
  const options = { purpose: "open break-glass", cleanEnvironment: true, cwd: "/", timeoutMs: 10_000 };
  const unit = [
    "--collect",
    "--description=Hostler break-glass",
    `--property=RuntimeMaxSec=${Math.ceil(ms / 1000) + 5}`,
  ];
  try {
    if (runsSystemd()) return void (await runTool(["systemd-run", ...unit, "--", ...argv], options));
  } catch {
    // A systemd that does not answer may be the very thing that needs mending.
  }
  startTool(argv, "ignore", options).unref();
}

/** The record goes first: whoever asks may be in one of the sessions that this ends. */
export async function endGrant(register: Register, reason: Happening): Promise<void> {
  await settleGrant(register);
  register.withdraw(register.grant, reason);
  await dismissWarden(register);
}

/** Notes the end of a grant whose warden could not. */
export async function settleGrant(register: Register): Promise<void> {
  const grant = register.grant.read();
  if (!grant) return;
  const warden = register.wardenOf(grant)?.process;
  const isOver = Date.parse(grant.until) <= Date.now();
  if (warden && isAlive(warden) && !isOver) return;
  const detail = grant.boot === bootId() ? "its process had gone, or did not answer" : "the machine was restarted";
  register.withdraw(register.grant, { actor: "host", outcome: isOver ? "expired" : "closed", detail });
  await dismissWarden(register);
}

async function dismissWarden(register: Register): Promise<void> {
  rmSync(register.at("authorized_key"), { force: true });
  const warden = register.warden.read()?.process;
  if (!warden || !isAlive(warden)) return;
  for (const signal of ["SIGTERM", "SIGCONT"] as const) sendSignal(warden.pid, signal);
  await until({ ms: STOP_MS, waitingFor: "sessions to end" }, () => !isAlive(warden)).catch(() => killAndWait(warden));
}
