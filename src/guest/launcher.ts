// Starts the guest agent from V8's code cache, which was made beside it by this very Node.
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { Script } from "node:vm";

const [filename, cacheFile] = [`${__dirname}/main.cjs`, `${__dirname}/main.cache`];
const source = `(function (require) {${readFileSync(filename, "utf8")}\n})`;

if (process.env.HOSTLER_WRITE_CODE_CACHE) {
  // Every function, so that a first command waits for no compiler. A cache is taken only under the flags that it was saved with.
  const { setFlagsFromString } = process.getBuiltinModule("node:v8");
  setFlagsFromString("--no-lazy");
  const whole = new Script(source, { filename });
  setFlagsFromString("--lazy");
  writeFileSync(cacheFile, whole.createCachedData());
}
const cachedData = existsSync(cacheFile) ? readFileSync(cacheFile) : undefined;
new Script(source, { filename, cachedData }).runInThisContext()(require);
