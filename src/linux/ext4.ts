import { hasCode } from "../wire/errors.js";
import { runTool } from "./tool.js";

/**
 * Formats a sparse file in a few milliseconds, by writing as little as can be. Without a journal it needs `checkExt4`
 * after a power cut.
 */
export async function formatExt4(image: string, { journal = false } = {}): Promise<void> {
  const features = `${journal ? "" : "^"}has_journal,^resize_inode,sparse_super2`;
  const extended = "lazy_itable_init=1,lazy_journal_init=1,nodiscard,num_backup_sb=0,root_owner=0:0";
  const options = ["-q", "-F", "-b", "4096", "-I", "256", "-i", "16384", "-m", "0", "-O", features, "-E", extended];
  await runTool(["mkfs.ext4", ...options, image], { purpose: "format a disk" });
}

/** Also one that is marked clean: on a full host disk that mark can be written, while what needs new blocks cannot. */
export async function checkExt4(image: string): Promise<void> {
  const REPAIRED = "1";
  await runTool(["e2fsck", "-fy", image], { purpose: "repair a disk", timeoutMs: 600_000 }).catch((error: unknown) => {
    if (!hasCode(error, "internal_error") || error.details.exitCode !== REPAIRED) throw error;
  });
}
