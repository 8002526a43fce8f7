// Serve a port, sleep when idle, and wake for the next request.
// Prints:
//   asleep
//   hello
//   running
import { setTimeout as sleep } from "node:timers/promises";
import { Sandbox } from "hostler";

await using sandbox = await Sandbox.create({ ports: [80], sleepAfterSec: 1 });
await sandbox.exec("echo hello > /srv/index.html && httpd -h /srv");

while ((await sandbox.refresh()).status === "running") await sleep(200);
console.log(sandbox.info.status);

const response = await fetch(`http://127.0.0.1:${sandbox.info.ports[0]?.hostPort}`);
console.log((await response.text()).trim());
console.log((await sandbox.refresh()).status);
