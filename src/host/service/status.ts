import { type InstalledService, SERVICE_UNIT } from "../../linux/home.js";
import { runTool } from "../../linux/tool.js";

export interface ServiceStatus extends InstalledService {
  /** As systemd says it: active, activating, inactive and so on. */
  state: string;
  startsAtBoot: boolean;
  /** 0 if it has no process. */
  pid: number;
  /** Those that systemd made of its own accord, since the last that somebody asked for. */
  restarts: number;
}

export async function serviceStatus(service: InstalledService): Promise<ServiceStatus> {
  const show = ["systemctl", "show", "--property=ActiveState,UnitFileState,MainPID,NRestarts", SERVICE_UNIT];
  const lines = (await runTool(show, { purpose: "ask systemd about the service" })).trim().split("\n");
  const { ActiveState, UnitFileState, MainPID, NRestarts } = Object.fromEntries(lines.map((line) => line.split("=")));
  return {
    ...service,
    state: ActiveState,
    startsAtBoot: UnitFileState === "enabled",
    pid: Number(MainPID),
    restarts: Number(NRestarts),
  };
}
