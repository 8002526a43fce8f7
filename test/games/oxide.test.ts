import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readdirSync, readFileSync, truncateSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { dirname, join } from "node:path";
import { buffer } from "node:stream/consumers";
import { inspect } from "node:util";
import { expect, onTestFinished, test } from "vitest";
import { ZipFile } from "yazl";
import { redirected } from "../../src/games/oxide/source.js";
import { downloadOxide, OXIDE_MARKER } from "../../src/games/oxide.js";
import { failureOf, folder, never } from "./support.js";

function zipOf(name) {
  const zip = new ZipFile();
  zip.addBuffer(Buffer.from("assembly"), name);
  zip.end();
  return buffer(zip.outputStream);
}

const [OXIDE, OTHER] = [await zipOf(OXIDE_MARKER), await zipOf("readme.txt")];

async function serve(handler) {
  const server = createServer((request, response) => handler(response, request));
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => server.close().closeAllConnections());
  return `http://me:s3cret@127.0.0.1:${server.address().port}/oxide?token=s3cret`;
}

async function expectRefusal(source, code, signal = never) {
  const directory = folder();
  const error = await failureOf(downloadOxide(source, directory, signal));
  expect(error.code).toBe(code);
  expect(inspect(error)).not.toContain("s3cret");
  expect(readdirSync(directory)).toEqual([]);
}

test("follows redirects, and copies a file", async () => {
  const url = await serve((response, request) =>
    request.url === "/asset" ? response.end(OXIDE) : response.writeHead(302, { location: "/asset" }).end(),
  );
  const directory = folder();
  const downloaded = await downloadOxide(url, directory, never);
  const copied = await downloadOxide(downloaded, directory, never);
  expect(copied).not.toBe(downloaded);
  for (const path of [downloaded, copied]) expect([dirname(path), readFileSync(path)]).toEqual([directory, OXIDE]);
});

test("never goes from https to anything else", () => {
  const from = new URL("https://example.invalid/a");
  for (const to of ["http://example.invalid/b", "file:///b"]) expect(() => redirected(from, to)).toThrow("not https");
  expect(redirected(from, "/b").href).toBe("https://example.invalid/b");
});

function flood(response) {
  const chunk = Buffer.alloc(4 * 2 ** 20);
  response.on("drain", () => response.write(chunk)).write(chunk);
}

test.each([
  ["a missing asset", "not_found", (response) => response.writeHead(404).end()],
  ["a redirect loop", "invalid_request", (response) => response.writeHead(302, { location: "/" }).end()],
  ["a web page", "invalid_request", (response) => response.end("<html>")],
  ["another zip", "invalid_request", (response) => response.end(OTHER)],
  ["a hang-up", "internal_error", (response) => response.destroy()],
  ["a cut download", "internal_error", (response) => response.write("PK", () => response.destroy())],
  ["a huge size", "limit_exceeded", (response) => response.writeHead(200, { "content-length": 2 ** 30 }).write("PK")],
  ["an endless body", "limit_exceeded", flood],
])("leaves nothing of %s", async (_, code, handler) => {
  await expectRefusal(await serve(handler), code);
});

test("can be cancelled halfway", async () => {
  const controller = new AbortController();
  const url = await serve((response) => response.write("PK", () => setTimeout(() => controller.abort(), 20)));
  await expectRefusal(url, "cancelled", controller.signal);
});

test("refuses what is neither a URL nor a fitting file", async () => {
  const [fifo, huge, absent] = ["fifo", "huge", "absent"].map((name) => join(folder(), name));
  execFileSync("mkfifo", [fifo]);
  writeFileSync(huge, "");
  truncateSync(huge, 2 ** 30);
  for (const source of ["oxide.zip", "ftp://me:s3cret@example.invalid/", fifo])
    await expectRefusal(source, "invalid_request");
  await expectRefusal(huge, "limit_exceeded");
  await expectRefusal(absent, "not_found");
});
