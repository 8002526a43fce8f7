import type { Command } from "commander";
import { setupCommands } from "../../host/proxmox-access.js";
import { loadHelper } from "../helper.js";
import { note, print } from "../output.js";

/** Longer than the helper gives all its steps. */
const GOLDEN_MS = 2 * 3_600_000;

const SETTINGS = `# Put the token in a file that only the agent's user can read, as USER@REALM!NAME=SECRET. Then, in hostler.toml:
#
#   [proxmox]
#   token_file = "proxmox.token"
#   fingerprint = "..."    # "pvenode cert info" shows it
#
# The agent reads that when it starts, so run "hostler shutdown". Then "hostler doctor" checks the result.`;

interface Flags {
  tokenId: string;
  golden?: string;
  storage: string;
  archiveStorage: string;
  bridge: string;
}

/** It needs no agent. */
export function addProxmoxSetup(command: Command): void {
  command
    .description("print the commands that make the agent's Proxmox token, or build the golden image")
    .option("--token-id <ID>", "the token to make", "hostler@pve!agent")
    .option("--golden <TEMPLATE>", 'build the golden image from a Debian or Ubuntu template that "pveam list" shows')
    .option("--storage <ID>", "the Proxmox storage to build it on", "local-lvm")
    .option("--archive-storage <ID>", "the Proxmox directory or share to keep it on", "local")
    .option("--bridge <NAME>", "the bridge on which it reaches the package mirror", "vmbr0")
    .action(async ({ tokenId, golden: template, storage, archiveStorage, bridge }: Flags) => {
      if (template === undefined) {
        const commands = setupCommands(tokenId);
        return print(["# As root on the Proxmox node:", ...commands, "", SETTINGS].join("\n"));
      }
      const helper = await loadHelper();
      note("building the golden image, which takes some minutes");
      const { archive } = await helper.call("golden", { template, storage, archiveStorage, bridge }, GOLDEN_MS);
      note("put this under [proxmox] in hostler.toml, and start the agent again:");
      print(`golden = "${archive}"`);
    });
}
