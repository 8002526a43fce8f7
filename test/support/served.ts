import { once } from "node:events";
import { request } from "node:http";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { buildSync } from "esbuild";
import { reader } from "./agent.js";

const [{ text: program }] = buildSync({
  entryPoints: ["test/support/guest-program.js"],
  bundle: true,
  platform: "node",
  minify: true,
  write: false,
}).outputFiles;

/** The guest agent's own Node, which is in every image. */
export const NODE = "/.hostler/lib/ld.so --library-path /.hostler/lib /.hostler/node";

/** A request to the agent's own socket. */
export async function callAgent(agent, path, { body, ...options } = {}) {
  const method = body === undefined ? "GET" : "POST";
  const call = request({ socketPath: join(agent.home, "agent.sock"), agent: false, path, method, ...options });
  const [response] = await once(call.end(body), "response");
  const bytes = await buffer(response);
  return { status: response.statusCode, headers: response.headers, body: `${bytes}`, bytes };
}

export async function startProgram(sandbox) {
  await sandbox.files.write("/program.cjs", program);
  await sandbox.start(`exec ${NODE} /program.cjs`, { tag: "program" });
  const left = new AbortController();
  await reader(await sandbox.attach("program", { signal: left.signal }))(/ready/);
  left.abort();
}

/** Has the program in a sandbox run errands side by side. Each is a name and its arguments. */
export async function errands(agent, sandbox, ...list) {
  const { body, status } = await callAgent(agent, `/proxy/${sandbox.id}/80/errands`, { body: JSON.stringify(list) });
  if (status !== 200) throw new Error(body);
  return JSON.parse(body);
}

/** A sandbox that runs guest-program.js, and goes when the test ends. */
export async function served(agent, options = {}) {
  const sandbox = await agent.sandbox(options);
  await startProgram(sandbox);
  return sandbox;
}

export function hostPort(sandbox, guestPort) {
  return sandbox.info.ports.find((port) => port.guestPort === guestPort).hostPort;
}

export async function statusOf(sandbox) {
  return (await sandbox.refresh()).status;
}

/** The details of the events of one type that the agent has logged for a sandbox. */
export function logged(agent, type, sandbox) {
  const lines = agent.log.split("\n").filter((line) => line.startsWith("{") && line.endsWith("}"));
  return lines
    .map((line) => JSON.parse(line))
    .filter(({ msg, subject }) => msg === type && subject === sandbox.id)
    .map(({ detail }) => detail);
}
