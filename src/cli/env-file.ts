// Docker's `--env-file`, whose values are literal. Files that were written for a shell or for dotenv mean something else.
import { readTextFile } from "../linux/text-file.js";
import { HostlerError } from "../wire/errors.js";

/** What a value holds that its writer probably did not mean as part of it. */
const SURPRISES: [pattern: RegExp, what: string][] = [
  [/^\s*(["'`“‘„])(.*["'`”’“]\s*(#.*)?$|(?!.*\1))/s, "its quotes"],
  [/\s#/, "its # and what follows"],
  [/^\s+\S/, "its leading space"],
  [/\s$/, "its trailing space"],
];

/** Gives each line that is `NAME=value` or `NAME`. No warning quotes a value, which may be a secret. */
export function readEnvFile(file: string, warn: (text: string) => void): string[] {
  return readTextFile(file)
    .split("\n")
    .flatMap((raw, index) => {
      const place = `${file}:${index + 1}`;
      const line = raw.trimStart();
      if (line === "" || line.startsWith("#")) return [];
      const [, name, value] = /^([^\s=]+)(?:=(.*)|\s*)$/s.exec(line) ?? [];
      if (name === undefined) {
        const advice = line.startsWith("export ") ? 'without "export"' : "with no space in or after the name";
        throw new HostlerError("invalid_request", `${place}: expected NAME=value, ${advice}`);
      }
      if (value === undefined) {
        // The name is not shown: such a line may be the rest of a value that was meant to span lines.
        if (process.env[name] === undefined)
          warn(`${place}: this has no "=" and names no variable of yours, so it sets nothing`);
        return name;
      }
      const kept = SURPRISES.flatMap(([pattern, what]) => (pattern.test(value) ? what : []));
      if (kept.length > 0) warn(`${place}: values are literal, so that of ${name} keeps ${kept.join(" and ")}`);
      return line;
    });
}
