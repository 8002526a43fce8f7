// Holds src/ to its layering: imports point one way, towards wire/. Biome checks that there are no cycles.
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, relative } from "node:path";

const FOUNDATION = ["wire", "linux"];
const CAPABILITIES = ["storage", "images", "network", "games", "files", "backup", "host"];

/** What each folder may import besides itself. A driver or a door may not import another. */
const allowed: Record<string, string[]> = {
  wire: [],
  linux: ["wire"],
  guest: FOUNDATION,
  helper: FOUNDATION,
  channel: FOUNDATION,
  storage: FOUNDATION,
  core: [...FOUNDATION, "channel", "storage"],
  http: [...FOUNDATION, "core"],
  broker: [...FOUNDATION, "core"],
  images: [...FOUNDATION, "storage", "core"],
  network: [...FOUNDATION, "core"],
  files: [...FOUNDATION, "channel", "core"],
  games: [...FOUNDATION, "core", "files"],
  backup: [...FOUNDATION, "storage", "core"],
  host: [...FOUNDATION, "storage", "core", "images"],
  update: [...FOUNDATION, "core"],
  drivers: [...FOUNDATION, "channel", "core", ...CAPABILITIES],
  doors: [...FOUNDATION, "channel", "storage", "core", "http", "broker", "files", "host", "update"],
  // It runs beside its client, which may be on another machine.
  "doors/mcp": [...FOUNDATION, "sdk"],
  agent: [...FOUNDATION, "core", "http", "drivers", "doors", "update", ...CAPABILITIES],
  sdk: FOUNDATION,
  hub: [...FOUNDATION, "core", "http", "broker", "host", "update", "doors/e2b", "sdk"],
  cli: [...FOUNDATION, "sdk", "http", "host", "update", "agent", "hub", "doors/mcp"],
};

function problemWith(file: string, specifier: string): string | undefined {
  const [folder = "", part] = file.split("/");
  if (!specifier.startsWith(".")) {
    const doesIo = /^node:(fs|net|http|child_process|dgram)/.test(specifier);
    return folder === "wire" && doesIo ? "wire/ does no I/O" : undefined;
  }
  const [target = "", targetPart] = relative(".", join(dirname(file), specifier)).split("/");
  if (target !== folder) {
    const may = allowed[`${folder}/${part}`] ?? allowed[folder] ?? [];
    return may.includes(target) || may.includes(`${target}/${targetPart}`)
      ? undefined
      : `${folder}/ may not import ${target}/`;
  }
  return ["drivers", "doors"].includes(folder) && part !== targetPart
    ? `one of ${folder}/ may not import another`
    : undefined;
}

const files = readdirSync("src", { recursive: true, encoding: "utf8" }).filter((file) => file.endsWith(".ts"));
const problems = files.flatMap((file) =>
  [...readFileSync(join("src", file), "utf8").matchAll(/(?:\bfrom |\bimport\(|^import )"([^"]+)"/gm)].flatMap(
    ([, specifier = ""]) => {
      const problem = problemWith(file, specifier);
      return problem ? `src/${file}: "${specifier}": ${problem}` : [];
    },
  ),
);
for (const problem of problems) console.error(problem);
process.exitCode = problems.length > 0 ? 1 : 0;
