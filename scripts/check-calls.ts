// Keeps src/ from calls that look harmless and have hung an agent or harmed a host.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";

interface Rule {
  pattern: RegExp;
  /** The one file or folder that may make the call. */
  except?: string;
  advice: string;
}

const RULES: Rule[] = [
  {
    pattern: /\b(caller|principal)\.is\b|\bas Grant\b/,
    except: "core/authority/",
    advice: "only core/authority/ decides who may do what; ask it with authorise or allows",
  },
  {
    pattern: /\bmkdir(Sync)?\([^;]*recursive: true/,
    advice: "Node's recursive mkdir can spin for ever; use makeFolders of linux/folders.ts",
  },
  {
    pattern: /"unshare",[^;]*"(--mount|-m)"/,
    except: "linux/private-mounts.ts",
    advice: "make a mount namespace with withPrivateMounts of linux/private-mounts.ts",
  },
];

const files = readdirSync("src", { recursive: true, encoding: "utf8" }).filter((file) => file.endsWith(".ts"));
const problems = files.flatMap((file) => {
  const source = readFileSync(join("src", file), "utf8");
  const broken = RULES.filter(({ pattern, except }) => !(except && file.startsWith(except)) && pattern.test(source));
  return broken.map(({ advice }) => `src/${file}: ${advice}`);
});
for (const problem of problems) console.error(problem);
process.exitCode = problems.length > 0 ? 1 : 0;
