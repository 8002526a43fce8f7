// One agent serves each home.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { tryLock } from "../linux/descriptors.js";
import { agentSocket } from "../linux/home.js";
import { connectUnix } from "../linux/socket-path.js";
import { explainWriteFailure } from "../linux/write-failure.js";
import { until } from "../wire/deadline.js";
import { HostlerError, unless } from "../wire/errors.js";

/** How long an agent that is on its way out may keep the lock. */
const HANDOVER_MS = 20_000;

/** Undefined if another agent serves this home and we were only started in case none did. */
export async function takeLock(home: string, onDemand: boolean): Promise<number | undefined> {
  const path = join(home, "agent.lock");
  const otherAnswers = (): Promise<boolean> =>
    connectUnix(agentSocket(home)).then(
      (socket) => socket.destroy().destroyed,
      () => false,
    );
  const outcome = await until(
    { ms: HANDOVER_MS, waitingFor: "the lock" },
    async () => tryLock(path) ?? (await otherAnswers()),
  ).catch((error: unknown) => {
    if (!(error instanceof HostlerError)) throw explainWriteFailure(home, error);
    return false;
  });
  if (typeof outcome === "number") {
    unless(["ENOSPC", "EDQUOT"], () => writeFileSync(path, `${process.pid}\n`));
    return outcome;
  }
  if (outcome && onDemand) return undefined;
  const holder = `an agent (pid ${readFileSync(path, "latin1").trim()}) is already running for ${home}`;
  throw new HostlerError("conflict", `${holder}; stop it with "hostler shutdown", or set another HOSTLER_HOME`);
}
