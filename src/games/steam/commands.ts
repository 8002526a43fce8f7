// What SteamCMD is told to do, and how it gets to hear it.
import { chmod, chown, mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { isAbsolute, join } from "node:path";
import type { SteamSettings } from "../../core/instances/spec.js";
import { HostlerError } from "../../wire/errors.js";

export interface SteamUser {
  uid: number;
  gid: number;
  home: string;
}

/** SteamCMD parses its arguments again as one text, and has no way to escape a quote. */
const UNQUOTABLE = /["\p{Cc}]/u;

export function checkSettings(root: string, { appId, branch, branchPassword }: SteamSettings): void {
  const refuse = (message: string): never => {
    throw new HostlerError("invalid_request", message);
  };
  if (!Number.isSafeInteger(appId) || appId <= 0) refuse("a Steam app id is a positive whole number; correct it");
  if (!isAbsolute(root) || UNQUOTABLE.test(root)) {
    refuse("SteamCMD needs an absolute root without double quotes or control characters; move the instance's files");
  }
  if (branch && !/^\w[\w.-]*$/.test(branch)) {
    refuse(
      'a Steam branch has only letters, digits, "_", "." and "-", and starts with neither of the last two; correct it',
    );
  }
  if (branchPassword && !branch) refuse("a Steam branch password is set without a branch; name the branch");
  if (branchPassword && UNQUOTABLE.test(branchPassword)) {
    refuse("SteamCMD cannot take a branch password with double quotes or control characters; check it");
  }
}

/** The platform and the folder count only if they come before the login. */
function commandsFor(root: string, steam: SteamSettings, quote: (text: string) => string): string[][] {
  const { appId, branch, branchPassword, platform, validate } = steam;
  return [
    ...(platform === "windows" ? [["@sSteamCmdForcePlatformType", platform]] : []),
    ["force_install_dir", quote(root)],
    ["login", "anonymous"],
    [
      "app_update",
      `${appId}`,
      ...(branch ? ["-beta", branch] : []),
      ...(branchPassword ? ["-betapassword", quote(branchPassword)] : []),
      ...(validate ? ["validate"] : []),
    ],
    ["quit"],
  ];
}

/** Anyone can read a command line, so a password goes in a script that lasts only as long as `run`. */
export async function withArguments<T>(
  { root, steam, user }: { root: string; steam: SteamSettings; user?: SteamUser | undefined },
  run: (args: string[]) => Promise<T>,
): Promise<T> {
  if (!steam.branchPassword) {
    return run(commandsFor(root, steam, (text) => text).flatMap(([name, ...args]) => [`+${name}`, ...args]));
  }
  const folder = await mkdtemp(join(tmpdir(), "hostler-steam-"));
  try {
    const script = join(folder, "script");
    const lines = commandsFor(root, steam, (text) => `"${text}"`).map((words) => `${words.join(" ")}\n`);
    await writeFile(script, lines.join(""), { mode: 0o600, flag: "wx" });
    if (user) {
      await chown(script, user.uid, user.gid);
      // The folder stays ours, so that the user can put nothing in it for us to remove.
      await chmod(folder, 0o711);
    }
    return await run(["+runscript", script]);
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
