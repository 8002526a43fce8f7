import type { FileTree } from "../file-tree.js";
import type { InstanceSpec, RconSettings, SteamSettings } from "./spec.js";

export interface RconClient {
  /** A failure after the command has left has `details.sent`, and `details.refused` too if it is known not to have run. */
  send(command: string, signal: AbortSignal): Promise<string>;
  close(): void;
}

export interface SteamOrder {
  root: string;
  steam: SteamSettings;
  user: { uid: number; gid: number; home: string } | undefined;
  line(text: string): void;
  signal: AbortSignal;
}

/** What the core needs of those who know the games. */
export interface Games {
  rcon(settings: RconSettings): RconClient;
  players(queryPort: number, signal: AbortSignal): Promise<number>;
  /** Throws why that instance cannot be updated, if it cannot. */
  requireSteam(spec: InstanceSpec): SteamSettings;
  /** Resolves with SteamCMD's own word of success. */
  steamUpdate(order: SteamOrder): Promise<string>;
  hasOxide(spec: InstanceSpec, files: FileTree): Promise<boolean>;
  /** Fetches it, and lends the way to unpack it. Throws for a game that it is not for. */
  withOxide(
    spec: InstanceSpec,
    signal: AbortSignal,
    use: (install: (files: FileTree) => Promise<void>) => Promise<void>,
  ): Promise<void>;
}
