// Prepare a microVM once, then try several things from that same moment.
// Prints:
//   prepared, then tried 0; the server is running
//   prepared, then tried 1; the server is running
import { Sandbox } from "hostler";

await using base = await Sandbox.create({ driver: "vm" });
await base.files.write("/srv/state", "prepared");
await base.start(["httpd", "-f", "-p", "8080", "-h", "/srv"], { tag: "server" });

for (const [index, copy] of (await base.fork(2)).entries()) {
  await using attempt = copy;
  await attempt.files.write("/srv/state", `, then tried ${index}`, { append: true });
  const { stdout } = await attempt.exec("until wget -qO- 127.0.0.1:8080/state; do sleep 0.1; done");
  const [server] = await attempt.processes();
  console.log(`${stdout}; the ${server?.tag} is ${server?.running ? "running" : "gone"}`);
}
