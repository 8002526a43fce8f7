import { mkdtemp, rm } from "node:fs/promises";
import { join } from "node:path";
import type { FileTree } from "../core/file-tree.js";
import type { Games, RconClient, SteamOrder } from "../core/instances/games.js";
import type { InstanceSpec, RconSettings, SteamSettings } from "../core/instances/spec.js";
import { extract } from "../files/archives.js";
import { makeFolders } from "../linux/folders.js";
import { HostlerError } from "../wire/errors.js";
import { queryPlayers } from "./a2s.js";
import { downloadOxide, OXIDE_MARKER } from "./oxide.js";
import { presetFor } from "./presets.js";
import { Rcon } from "./rcon.js";
import { steamUpdate } from "./steam.js";

export interface GameTools {
  steamcmd: string;
  /** A URL or a path. */
  oxideSource: string | undefined;
  /** For downloads. */
  scratch: string;
}

export class KnownGames implements Games {
  constructor(private readonly tools: GameTools) {}

  rcon(settings: RconSettings): RconClient {
    return new Rcon(settings);
  }

  async players(queryPort: number, signal: AbortSignal): Promise<number> {
    return (await queryPlayers(queryPort, signal)).players;
  }

  requireSteam({ id, game, steam }: InstanceSpec): SteamSettings {
    const refusal = presetFor(game)?.noSteam;
    if (steam && !refusal) return steam;
    throw new HostlerError(
      "unsupported",
      refusal ?? `the instance "${id}" has no Steam app; set its game, or steam.app_id`,
    );
  }

  steamUpdate(order: SteamOrder): Promise<string> {
    return steamUpdate({ ...order, program: this.tools.steamcmd });
  }

  async hasOxide({ game }: InstanceSpec, files: FileTree): Promise<boolean> {
    return Boolean(presetFor(game)?.oxide && (await files.stat(OXIDE_MARKER).catch(() => undefined)));
  }

  async withOxide(...[{ game }, signal, use]: Parameters<Games["withOxide"]>): Promise<void> {
    const { oxideSource, scratch } = this.tools;
    if (!presetFor(game)?.oxide)
      throw new HostlerError("unsupported", 'Oxide is only for an instance with game = "rust"');
    if (!oxideSource) {
      throw new HostlerError(
        "invalid_request",
        "Oxide has no source; set [games] oxide to the URL or path of Oxide.Rust-linux.zip",
      );
    }
    await makeFolders(scratch, 0o700);
    const folder = await mkdtemp(join(scratch, "oxide-"));
    try {
      const hostFile = await downloadOxide(oxideSource, folder, signal);
      await use((files) => extract(files, { hostFile }, ".", signal));
    } finally {
      await rm(folder, { recursive: true, force: true });
    }
  }
}
