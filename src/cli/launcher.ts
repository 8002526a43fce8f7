#!/usr/bin/env node
// The `hostler` command. Compiling the CLI takes longer than running it, so this loads it from V8's code cache. The
// build makes the cache, for the Node that runs the build.
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { Script } from "node:vm";
import { unless } from "../wire/errors.js";

const filename = `${__dirname}/cli.cjs`;
// V8 checks only its own version, and crashes on the cache of another Node that has the same V8.
const nodeSize = statSync(process.execPath, { throwIfNoEntry: false })?.size;
const cacheFile = `${__dirname}/cli-${process.version}-${nodeSize}.cache`;
const source = `(function (require, __filename) {${readFileSync(filename, "utf8")}\n})`;
const script = new Script(source, { filename, cachedData: unless(["ENOENT"], () => readFileSync(cacheFile)) });

if (process.env.HOSTLER_WRITE_CODE_CACHE) process.on("exit", () => writeFileSync(cacheFile, script.createCachedData()));
script.runInThisContext()(require, filename);
