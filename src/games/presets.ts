// What is known of each game. An instance's own settings override any of it.
import type { Hook, RconSettings, StopSettings } from "../core/instances/spec.js";

export interface Preset {
  stop: Partial<StopSettings>;
  /** Around a backup. */
  saving?: { before: Partial<Hook>; after?: Partial<Hook> };
  /** Plain text; a line that holds any of them means ready. */
  readyLines: string[];
  /** It prints no such line, and is ready when its RCON port listens. */
  readyByRconPort?: boolean;
  rcon?: Pick<RconSettings, "kind" | "dialect"> & { port?: number };
  /** App ids. Without one for Windows, the same app serves both. */
  steam?: { linux: number; windows?: number };
  /** Why `steam_update` is refused. */
  noSteam?: string;
  oxide?: boolean;
}

// The Steam games are stopped with SIGINT, since SIGTERM may lose the world. Budgets allow for saving a large one.
export const presets: Record<string, Preset> = {
  rust: {
    stop: { rcon: ["quit"], signal: "SIGINT", budgetMs: 90_000 },
    saving: { before: { rcon: ["server.save"] } },
    readyLines: ["Server startup complete"],
    rcon: { kind: "webrcon", dialect: "rust", port: 28016 },
    steam: { linux: 258550 },
    oxide: true,
  },
  conan: {
    stop: { rcon: ["shutdown"], signal: "SIGINT", budgetMs: 60_000 },
    readyLines: ["Match State Changed from WaitingToStart to InProgress", "Started SourceServerQueries"],
    rcon: { kind: "source", dialect: "conan", port: 25575 },
    steam: { linux: 443030 },
  },
  soulmask: {
    stop: { rcon: ["SaveAndExit 1"], signal: "SIGINT", budgetMs: 90_000 },
    saving: { before: { rcon: ["SaveWorld 1"] } },
    readyLines: ["OnCreateSessionComplete GameSession bSuccess: 1"],
    rcon: { kind: "source", dialect: "soulmask", port: 19000 },
    steam: { linux: 3017300, windows: 3017310 },
  },
  dune: {
    stop: { budgetMs: 120_000 },
    readyLines: [],
    noSteam: "Dune comes as Docker images, not through SteamCMD; pull newer images with compose, then restart it",
  },
  minecraft: {
    stop: { console: ["stop"], budgetMs: 60_000 },
    saving: {
      before: {
        rcon: ["save-off", "save-all flush"],
        console: ["save-off", "save-all flush"],
        waitFor: "Saved the game",
      },
      after: { rcon: ["save-on"], console: ["save-on"] },
    },
    readyLines: [')! For help, type "help"'],
    rcon: { kind: "source", dialect: "minecraft", port: 25575 },
    noSteam: "Minecraft is not on Steam; replace the server's jar, then restart it",
  },
  palworld: {
    stop: { rcon: ["Save", "Shutdown 1"], signal: "SIGINT", budgetMs: 60_000 },
    saving: { before: { rcon: ["Save"] } },
    readyLines: ["Running Palworld dedicated server on :"],
    rcon: { kind: "source", dialect: "palworld", port: 25575 },
    steam: { linux: 2394010 },
  },
  ark: {
    stop: { rcon: ["saveworld", "DoExit"], signal: "SIGINT", budgetMs: 120_000 },
    saving: { before: { rcon: ["saveworld"] } },
    readyLines: [],
    readyByRconPort: true,
    rcon: { kind: "source", dialect: "ark", port: 27020 },
    steam: { linux: 376030 },
  },
  factorio: {
    // The signal saves as `/quit` does, and needs no console.
    stop: { rcon: ["/quit"], signal: "SIGINT", budgetMs: 60_000 },
    saving: { before: { rcon: ["/server-save"], console: ["/server-save"], waitFor: "Saving finished" } },
    // The first is printed only where RCON is on.
    readyLines: ["Starting RCON interface at", "changing state from(CreatingGame) to(InGame)"],
    rcon: { kind: "source", dialect: "factorio" },
    noSteam: "Factorio's headless server is not on Steam; unpack a newer one from factorio.com, then restart it",
  },
};

export function presetFor(game: string): Preset | undefined {
  const name = game.normalize("NFKC").trim().toLowerCase();
  return Object.hasOwn(presets, name) ? presets[name] : undefined;
}
