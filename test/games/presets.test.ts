import { expect, test } from "vitest";
import { presets } from "../../src/games/presets.js";

test.each(Object.entries(presets))("%s is plain data that agrees with itself", (_, preset) => {
  expect(JSON.parse(JSON.stringify(preset))).toEqual(preset);
  expect(Boolean(preset.steam)).toBe(!preset.noSteam);
  if (preset.stop.rcon || preset.readyByRconPort) expect(preset.rcon).toBeDefined();
});

test("Minecraft is ready however long it took", () => {
  expect('[12:00:00] [Server thread/INFO]: Done (3.14s)! For help, type "help"').toContain(
    presets.minecraft.readyLines[0],
  );
});
