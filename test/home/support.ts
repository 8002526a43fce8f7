import { readdirSync, readFileSync, rmSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import Database from "libsql";
import { isAlive } from "../../src/linux/processes.js";

/** A sandbox with a file, a volume and a published port, whose server exists only in its memory. */
export async function furnish(agent, name) {
  const mounts = [{ source: `${name}-data`, target: "/data" }];
  const sandbox = await agent.hostler.create({ name, mounts, ports: [8080] });
  agent.machines();
  await sandbox.exec(`echo ${name} | tee /file /data/file`);
  await sandbox.start("nc -ll -p 8080 -e cat /file");
  return { sandbox, init: agent.machineOf(sandbox.id).init, port: sandbox.info.ports[0].hostPort };
}

export function answerAt(port) {
  const socket = connect(port, "127.0.0.1").setTimeout(2000, () => socket.destroy(new Error("no answer")));
  return text(socket).catch(({ message }) => message);
}

export const runs = ({ init }) => isAlive(init);

export async function namesIn(agent) {
  return (await agent.hostler.list()).map(({ info }) => `${info.name} ${info.status}`);
}

export function setAsideIn(home, name) {
  const folders = readdirSync(join(home, "set-aside")).map((folder) => join(home, "set-aside", folder));
  return folders
    .filter((folder) => readdirSync(folder).includes(name))
    .map((folder) => readFileSync(join(folder, name)));
}

/** Leaves only what the first release wrote. */
export function makeOld(home) {
  for (const name of ["records", "home.json", "state-copy.db"]) rmSync(join(home, name), { recursive: true });
  const database = new Database(join(home, "state.db"));
  database.exec("DELETE FROM facts WHERE key = 'mirror' OR key LIKE 'asset:%'");
  database.close();
}
