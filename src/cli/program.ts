import { Command } from "commander";
import { buildInfo } from "../wire/build-info.js";
import { addAgentCommands } from "./commands/agent.js";
import { addApplyCommand } from "./commands/apply.js";
import { addBackupCommands } from "./commands/backups.js";
import { addBreakGlassCommands } from "./commands/break-glass.js";
import { addCompletionCommand } from "./commands/completion.js";
import { addCopyCommand } from "./commands/copy.js";
import { addHostCommands } from "./commands/hosts.js";
import { addHubCommand } from "./commands/hub.js";
import { addImageCommands } from "./commands/images.js";
import { addInspectCommands } from "./commands/inspect.js";
import { addInstanceCommands } from "./commands/instances.js";
import { addJobCommands } from "./commands/jobs.js";
import { addJoinCommands } from "./commands/join.js";
import { addLifecycleCommands } from "./commands/lifecycle.js";
import { addMcpCommand } from "./commands/mcp.js";
import { addReportCommand } from "./commands/report.js";
import { addRunCommands } from "./commands/run.js";
import { addServiceCommands } from "./commands/service.js";
import { addSettingsCommands } from "./commands/settings.js";
import { addSnapshotCommands } from "./commands/snapshots.js";
import { addStateCommands } from "./commands/state.js";
import { addStorageCommands } from "./commands/storage.js";
import { addTeamCommands } from "./commands/teams.js";
import { addTokenCommands } from "./commands/tokens.js";
import { addUiCommand } from "./commands/ui.js";
import { addUpdateCommands } from "./commands/update.js";
import { addVolumeCommands } from "./commands/volumes.js";
import type { Context } from "./context.js";

export function createProgram(context: Context): Command {
  const { version, commit, builtAt } = buildInfo();
  const program = new Command("hostler")
    .description("Run sandboxes and servers on your own Linux machine.")
    .version(`hostler ${version} (commit ${commit}, built ${builtAt})`)
    .enablePositionalOptions()
    .configureOutput({ outputError: (text, write) => write(text.replace(/^error:/, "hostler:")) })
    .exitOverride()
    // The agent and the hub have their own answers to signals.
    .hook("preAction", (_, command) => {
      if (!["agent", "hub"].includes(command.name())) context.catchInterrupts();
    });
  addRunCommands(program, context);
  addCopyCommand(program, context);
  addInspectCommands(program, context);
  addLifecycleCommands(program, context);
  addSnapshotCommands(
    program.command("snapshot").description("save a sandbox as a template, and manage templates"),
    context,
  );
  addInstanceCommands(program, context);
  addSettingsCommands(program, context);
  addImageCommands(program.command("image").description("manage images"), context);
  addVolumeCommands(program.command("volume").description("manage named volumes"), context);
  addApplyCommand(program, context);
  addStorageCommands(program.command("storage").description("list, attach and detach storage targets"), context);
  addBackupCommands(program, context);
  addJobCommands(program, context);
  addUpdateCommands(program, context);
  addReportCommand(program, context);
  addBreakGlassCommands(program, context);
  addAgentCommands(program, context);
  addStateCommands(program.command("state").description("repair a home whose database is lost or damaged"), context);
  addTokenCommands(
    program.command("token").description("manage the tokens of a hub, or of the agent's TCP listener"),
    context,
  );
  addHubCommand(program, context);
  addJoinCommands(program, context);
  addHostCommands(program.command("host").description("manage the hosts of a fleet"), context);
  addTeamCommands(program.command("team").description("manage the teams of a fleet"), context);
  addUiCommand(program, context);
  addMcpCommand(program, context);
  addServiceCommands(program.command("service").description("run the agent under systemd"), context);
  addCompletionCommand(program);
  return program;
}
