import { execFileSync } from "node:child_process";
import { copyFileSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";

/** Puts an SDK script into a project that can import Hostler, and compiles that against its types. */
export function furnish(project: string): void {
  copyFileSync("examples/hello.ts", join(project, "hello.mts"));
  const nodeTypes = { types: ["node"], typeRoots: [resolve("node_modules/@types")] };
  // Every shipped declaration is checked too, so each that it imports must be within reach.
  const compilerOptions = {
    strict: true,
    skipLibCheck: false,
    target: "ES2022",
    lib: ["ES2022"],
    module: "NodeNext",
    ...nodeTypes,
  };
  writeFileSync(join(project, "tsconfig.json"), JSON.stringify({ compilerOptions, files: ["hello.mts"] }));
  execFileSync("node_modules/.bin/tsc", ["--project", project], { stdio: ["ignore", 2, 2], timeout: 300_000 });
}
