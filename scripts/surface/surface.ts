// The public surface as a set of facts, one to a line. An addition only adds lines; a break takes one away.
import { readFileSync } from "node:fs";
import { cliSurface } from "./cli.js";
import { protoSurface } from "./proto.js";
import { sdkSurface } from "./sdk.js";
import { configSurface, packageSurface, variableSurface } from "./settings.js";

export const RECORD = "test/surface/surface.txt";

export async function currentSurface(): Promise<string[]> {
  const parts = {
    cli: cliSurface(),
    config: configSurface(),
    package: packageSurface(),
    proto: protoSurface(),
    sdk: await sdkSurface(),
    variable: variableSurface(),
  };
  return [...new Set(Object.entries(parts).flatMap(([part, lines]) => lines.map((line) => `${part} ${line}`)))].sort();
}

export function recordedSurface(): string[] {
  return readFileSync(RECORD, "utf8").split("\n").filter(Boolean);
}

export function compare(recorded: string[], current: string[]): { broken: string[]; added: string[] } {
  const [was, is] = [new Set(recorded), new Set(current)];
  return { broken: recorded.filter((line) => !is.has(line)), added: current.filter((line) => !was.has(line)) };
}
