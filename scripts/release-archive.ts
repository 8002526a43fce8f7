import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { releaseComment } from "../src/update/version.js";
import { type SecretKey, sign } from "../src/wire/minisign-secret.js";

/** Packs `members` of `folder` as `file`, and signs that as `file`.minisig. An agent unpacks no links, so they are followed. */
export function writeRelease(file: string, folder: string, members: readonly string[], key: SecretKey): void {
  const { version } = JSON.parse(readFileSync(`${folder}/package.json`, "utf8")) as { version: string };
  const plain = ["--dereference", "--hard-dereference", "--sort=name", "--owner=0", "--group=0", "--mode=go-w"];
  execFileSync("tar", [
    "--create",
    "--gzip",
    "--force-local",
    "--file",
    file,
    "-C",
    folder,
    ...plain,
    "--",
    ...members,
  ]);
  writeFileSync(`${file}.minisig`, sign(key, readFileSync(file), releaseComment(version)));
}
