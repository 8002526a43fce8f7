// Starts the guest agent from V8's code cache, which was made beside it by this very Node.
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { Script } from "node:vm";

const [filename, cacheFile] = [`${__dirname}/main.cjs`, `${__dirname}/main.cache`];
const source = `(function (require) {${readFileSync(filename, "utf8")}\n})`;
const script = new Script(source, {
  filename,
  cachedData: existsSync(cacheFile) ? readFileSync(cacheFile) : undefined,
});

if (process.env.HOSTLER_WRITE_CODE_CACHE) process.on("exit", () => writeFileSync(cacheFile, script.createCachedData()));
script.runInThisContext()(require);
