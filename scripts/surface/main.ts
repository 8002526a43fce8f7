// `npm run surface` adds what is new to the record. It takes nothing out, so a break cannot be recorded by accident.
import { writeFileSync } from "node:fs";
import { compare, currentSurface, RECORD, recordedSurface } from "./surface.js";

const recorded = recordedSurface();
const { added, broken } = compare(recorded, await currentSurface());
writeFileSync(RECORD, `${[...recorded, ...added].sort().join("\n")}\n`);
console.log(`${added.length} lines added to ${RECORD}`);
for (const line of broken) console.error(`no longer true: ${line}`);
process.exitCode = broken.length > 0 ? 1 : 0;
