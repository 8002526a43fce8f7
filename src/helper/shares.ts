// NFS and CIFS. The mounts are soft, so that a dead server gives errors and not processes that hang for ever.
import { closeSync, constants, openSync, writeSync } from "node:fs";
import { awaitTool, runTool, startTool, tailOf, toolFailure } from "../linux/tool.js";
import type { MountSite, ShareLogin } from "../wire/helper.js";
import type { Caller } from "./request.js";

const O_TMPFILE = 0o20000000 | constants.O_DIRECTORY;
const TIMEOUT_MS = 30_000;
/** `timeo` is in tenths of a second. Trying the mount again is the agent's job. */
const NFS_OPTIONS = "nosuid,nodev,soft,timeo=150,retrans=3,retry=0";
const CIFS_OPTIONS = "nosuid,nodev,soft,echo_interval=15,file_mode=0600,dir_mode=0700,forceuid,forcegid";

export async function mountNfs({ durableId, path }: MountSite): Promise<void> {
  const options = { purpose: `mount ${durableId}`, timeoutMs: TIMEOUT_MS };
  await runTool(["mount.nfs", durableId, path, "-o", NFS_OPTIONS], options);
}

export async function mountCifs({ durableId, path }: MountSite, login: ShareLogin, caller: Caller): Promise<void> {
  const { username, password = "", domain } = login;
  const options = { purpose: `mount ${durableId}`, timeoutMs: TIMEOUT_MS };
  // A file in memory that never has a name, so that not even a kill leaves it behind.
  const fd = openSync("/dev/shm", O_TMPFILE | constants.O_RDWR, 0o600);
  try {
    writeSync(fd, `username=${username ?? ""}\npassword=${password}\n${domain ? `domain=${domain}\n` : ""}`);
    const who = `uid=${caller.uid},gid=${caller.gid},${username ? "credentials=/proc/self/fd/3" : "guest"}`;
    const argv = ["mount.cifs", durableId, path, "-o", `${CIFS_OPTIONS},${who}`];
    const child = startTool(argv, ["ignore", "ignore", "pipe", fd], options);
    const stderr = tailOf(child.stderr);
    const code = await awaitTool(child, "close", options);
    if (code !== 0) throw toolFailure(options.purpose, code, stderr());
  } finally {
    closeSync(fd);
  }
}
