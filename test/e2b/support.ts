import { request } from "node:http";
import { text } from "node:stream/consumers";
import { afterAll, beforeAll, onTestFinished, vi } from "vitest";

/** Sets the three variables for the enclosing `describe` or file. `where` gives `{ url, key }` of an agent or a hub. */
export function pointSdkAt(where) {
  beforeAll(async () => {
    const { url, key } = await where();
    vi.stubEnv("E2B_API_URL", url).stubEnv("E2B_SANDBOX_URL", url).stubEnv("E2B_API_KEY", key);
  });
  afterAll(() => vi.unstubAllEnvs());
}

/** A sandbox that goes when the test ends. */
export async function ownSandbox(sdk, options) {
  const sandbox = await sdk.Sandbox.create(options);
  onTestFinished(() => sandbox.kill());
  return sandbox;
}

/** Gives the function that returns one sandbox for the enclosing `describe`. */
export function sharedSandbox(sdk, options) {
  let sandbox;
  beforeAll(async () => {
    sandbox = await sdk.Sandbox.create({ requestTimeoutMs: 170_000, ...options });
  });
  afterAll(() => sandbox?.kill());
  return () => sandbox;
}

export async function output(sandbox, command, options) {
  return (await sandbox.commands.run(command, options)).stdout;
}

/** A request to the door, which unlike `fetch` may name any host. */
export function ask(path, { body, ...options } = {}) {
  return new Promise((resolve, reject) => {
    const answered = async (response) =>
      resolve({ status: response.statusCode, headers: response.headers, body: await text(response) });
    request(process.env.E2B_API_URL + path, options, answered)
      .on("error", reject)
      .end(body);
  });
}

/** Port 8000 answers with what it was asked, and echoes what follows an upgrade. */
export async function startServer(sandbox) {
  const program = `require("http")
    .createServer((request, response) => response.end(JSON.stringify({ url: request.url, headers: request.headers })))
    .on("upgrade", (request, socket) => { socket.write("HTTP/1.1 101 OK\\r\\nconnection: upgrade\\r\\nupgrade: echo\\r\\n\\r\\n"); socket.pipe(socket); })
    .listen(8000, () => console.log("listening"))`;
  await sandbox.files.write("server.js", program);
  const server = await sandbox.commands.run("node server.js", { background: true, timeoutMs: 0 });
  await vi.waitUntil(() => server.stdout.includes("listening"), { timeout: 60_000, interval: 10 });
  await server.disconnect();
}
