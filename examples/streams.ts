// Talk to a running command, and put limits on one that you do not trust.
// Prints:
//   stdout: got ping
//   timeout
//   out_of_memory
//   command_not_found
import { HostlerError, Sandbox } from "hostler";

await using sandbox = await Sandbox.create({ memoryMb: 64 });

const child = await sandbox.spawn("read word; echo got $word", { stdin: true });
await child.write("ping\n", { end: true });
for await (const { stream, data } of child) process.stdout.write(`${stream}: ${Buffer.from(data)}`);

console.log((await sandbox.exec("sleep 60", { timeoutMs: 100 })).cause);
console.log((await sandbox.exec("tail /dev/zero")).cause);

try {
  await sandbox.exec(["no-such-program"]);
} catch (error) {
  if (!(error instanceof HostlerError)) throw error;
  console.log(error.code);
}
