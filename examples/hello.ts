// Run a command, and exchange files with it.
// Prints:
//   HELLO
//   exit code 3
import { Sandbox } from "hostler";

await using sandbox = await Sandbox.create();

await sandbox.files.write("in.txt", "hello");
await sandbox.exec("tr a-z A-Z < in.txt > out.txt");
console.log(await sandbox.files.readText("out.txt"));

const { exitCode } = await sandbox.exec("exit 3");
console.log(`exit code ${exitCode}`);
