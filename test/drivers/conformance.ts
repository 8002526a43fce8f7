// What every driver's sandboxes must do.
import { createHash, randomBytes } from "node:crypto";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { all, reader, residentBytes, sleep, text } from "../support/agent.js";

const MiB = 1 << 20;
const sha256 = (data) => createHash("sha256").update(data).digest("hex");

/** How many processes have exactly this command line. */
export async function countRunning(sandbox, commandLine) {
  const { stdout } = await sandbox.exec(["ps", "-o", "args"]);
  return stdout.split("\n").filter((line) => line.trim() === commandLine).length;
}

/** Each size of VM costs a boot, so the tests of both limits share one. */
const SMALL = { memoryMb: 192, diskMb: 32 };

export function conformance(agent, driver) {
  let sandbox;
  beforeAll(async () => {
    sandbox = await agent.hostler.create({ driver, env: { FROM_CREATE: "1" } });
  });
  afterAll(() => sandbox?.destroy());

  describe("commands", () => {
    it.each([
      ["echo out; echo err >&2; exit 3", { stdout: "out\n", stderr: "err\n", exitCode: 3 }],
      ["kill -TERM $$", { exitCode: 143, signal: "SIGTERM" }],
      ["cat", { stdout: "", exitCode: 0 }],
      ["pwd; id -u; umask; echo $HOME $USER $FROM_CREATE", { stdout: "/root\n0\n0022\n/root root 1\n" }],
      ["yes | head -1", { stdout: "y\n", stderr: "" }],
      [
        "grep -E 'Sig(Ign|Blk)' /proc/self/status | cut -f2 | cut -c9-",
        { stdout: expect.stringMatching(/^0+\n[08]000000[04]\n$/) },
      ],
      ["cat /proc/self/oom_score_adj", { stdout: "1000\n" }],
      ["exec ls /proc/self/fd", { stdout: "0\n1\n2\n3\n" }],
    ])("runs %s", async (script, expected) => {
      expect(await sandbox.exec(script)).toMatchObject(expected);
    });

    it("passes arguments as they are", async () => {
      const args = ["", "two words", "$HOME; *", "é\n"];
      expect((await sandbox.exec(["printf", "[%s]", ...args])).stdout).toBe(args.map((arg) => `[${arg}]`).join(""));
    });

    it("takes a user, a directory, an environment and limits", async () => {
      const options = {
        user: "user",
        cwd: "/tmp",
        env: { FROM_CREATE: "a=b" },
        rlimits: { nofile: { soft: 12, hard: 34 } },
      };
      const { stdout } = await sandbox.exec(
        "id; pwd; echo $HOME $FROM_CREATE > /dev/stdout; ulimit -Sn; ulimit -Hn",
        options,
      );
      expect(stdout).toBe("uid=1000(user) gid=1000(user) groups=1000(user)\n/tmp\n/home/user a=b\n12\n34\n");
      expect((await sandbox.exec("id -u; id -g; ls /root", { user: "4242:99" })).stdout).toBe("4242\n99\n");
      expect((await sandbox.exec("id -G; ulimit -n")).stdout).toMatch(/^0\n\d{4,}\n$/);
    });

    it.each([
      [["nope"], {}, "command_not_found", /"nope" not found on the sandbox's PATH/],
      [["/etc/passwd"], {}, "command_not_executable", /"\/etc\/passwd": permission denied/],
      [["/tmp"], {}, "command_not_executable", /is a directory/],
      [["true"], { cwd: "/absent" }, "invalid_request", /"\/absent" as the working directory: no such/],
      [["true"], { cwd: "/root", user: "user" }, "invalid_request", /working directory: permission denied/],
      [["true"], { user: "ghost" }, "invalid_request", /user "ghost" is not in the sandbox's \/etc\/passwd/],
      [["true"], { user: "4294967295" }, "invalid_request", /user "4294967295"/],
      [["echo", "a\0b"], {}, "invalid_request", /NUL/],
      [["true"], { env: { "A=B": "" } }, "invalid_request", /environment variable "A=B"/],
    ])("explains why %j with %j cannot start", async (argv, options, code, message) => {
      await expect(sandbox.exec(argv, options)).rejects.toMatchObject({
        code,
        message: expect.stringMatching(message),
      });
    });

    it("names a script's missing interpreter", async () => {
      await sandbox.files.write("/tmp/script", "#!/bin/absent\n", { mode: 0o755 });
      await expect(sandbox.exec(["/tmp/script"])).rejects.toThrow(/interpreter/);
    });

    it("carries large binary input and output unchanged", async () => {
      const stdin = randomBytes(9 * MiB + 1);
      expect(sha256((await sandbox.exec(["cat"], { stdin })).stdoutBytes)).toBe(sha256(stdin));
      expect(await sandbox.exec("head -c 1 | wc -c", { stdin })).toMatchObject({ stdout: "1\n", exitCode: 0 });
    });

    it("streams input while it streams output", async () => {
      const process = await sandbox.spawn(["cat"], { stdin: true });
      const input = randomBytes(6 * MiB);
      const [outputs] = await Promise.all([all(process), process.write(input, { end: true })]);
      expect(sha256(Buffer.concat(outputs.map(({ data }) => data)))).toBe(sha256(input));
    });

    it("holds `yes` back for a slow reader, and nothing else", async () => {
      await using process = await sandbox.spawn(["yes"]);
      const written = async () => (await sandbox.exec(`grep wchar /proc/${process.pid}/io`)).stdout;
      const before = residentBytes(agent.process.pid);
      await expect.poll(async () => (await written()) === (await sleep(500).then(written))).toBe(true);
      expect(Number(/\d+/.exec(await written())[0])).toBeLessThan(8 * MiB);
      expect(residentBytes(agent.process.pid) - before).toBeLessThan(48 * MiB);
    });

    it.each(["timeout", "kill", "abort"])("ends a command's children on %s", async (how) => {
      const controller = new AbortController();
      const options = { timeoutMs: how === "timeout" ? 3000 : undefined, signal: controller.signal };
      const process = await sandbox.spawn("/bin/sleep 901 & setsid /bin/sleep 901 & (/bin/sleep 901 &); wait", options);
      await expect.poll(() => countRunning(sandbox, "/bin/sleep 901")).toBe(3);
      if (how === "kill") await process.kill();
      if (how === "abort") controller.abort();
      else
        expect(await process.wait()).toEqual({
          exitCode: 137,
          signal: "SIGKILL",
          cause: how === "timeout" ? how : undefined,
        });
      await expect.poll(() => countRunning(sandbox, "/bin/sleep 901")).toBe(0);
    });

    it("returns while a daemon still holds its output, and lets the daemon write", async () => {
      const daemon = "while sleep 0.3; do echo tick && touch /tmp/alive; done";
      expect((await sandbox.exec(`setsid sh -c '${daemon}' & echo $!`)).stdout).toMatch(/^\d+\n/);
      await expect.poll(async () => (await sandbox.exec("rm /tmp/alive")).exitCode).toBe(0);
      await sandbox.exec("kill $(ps -o pid,args | awk '/tic[k]/ { print $1 }')");
    });

    it("reaps orphans", async () => {
      await sandbox.exec("for i in 1 2 3 4 5; do (sleep 0.1 &); done; sleep 0.5");
      await expect.poll(async () => (await sandbox.exec("ps -o stat")).stdout).not.toMatch(/^Z/m);
    });

    it("cannot be ended by signals to its PID 1", async () => {
      await sandbox.exec("for s in INT TERM HUP USR1 USR2 QUIT KILL STOP; do kill -$s 1; done");
      expect((await sandbox.exec("netstat -tln")).stdout).not.toContain("9229");
    });

    it("keeps time at the host's pace", async () => {
      const start = performance.now();
      const { stdout } = await sandbox.exec("sleep 2; date +%s");
      expect([performance.now() - start >= 1900, Math.abs(Number(stdout) - Date.now() / 1000) < 10]).toEqual([
        true,
        true,
      ]);
    });

    it("runs many at once", async () => {
      const numbers = Array.from({ length: 40 }, (_, index) => `${index}`);
      expect(await Promise.all(numbers.map(async (n) => (await sandbox.exec(["printf", n])).stdout))).toEqual(numbers);
    });
  });

  describe("terminals", () => {
    it("have a size, job control and an exit code", async () => {
      const shell = await sandbox.spawn(["sh"], { terminal: { rows: 30, cols: 100 }, user: "user" });
      const read = reader(shell);
      await shell.write("stty size; tty\n");
      await read(/30 100\r\n\/dev\/pts\/\d+/);
      await shell.resize({ rows: 11, cols: 77 });
      await shell.write("stty size; /bin/sleep 902\n");
      await read(/11 77/);
      await expect.poll(() => countRunning(sandbox, "/bin/sleep 902")).toBe(1);
      await shell.write("\x03");
      await expect.poll(() => countRunning(sandbox, "/bin/sleep 902")).toBe(0);
      await shell.write("exit 7\n");
      await read(/never/).catch(() => {});
      expect(await shell.wait()).toEqual({ exitCode: 7 });
    });

    it("lose none of what a command prints just before it ends", async () => {
      for (let round = 0; round < 10; round++) {
        const output = await text(await sandbox.spawn(["seq", "5000"], { terminal: true }));
        expect(output.split("\r\n").slice(-2)).toEqual(["5000", ""]);
      }
    });

    it("take more input than they can hold", async () => {
      const process = await sandbox.spawn("stty raw -echo; echo ready; sleep 0.5; head -c 300000 | wc -c", {
        terminal: true,
      });
      const read = reader(process);
      await read(/ready/);
      await process.write(Buffer.alloc(300_000, "x"));
      await read(/300000/);
    });
  });

  describe("background processes", () => {
    it("never wait for a reader, and keep their last MiB", async () => {
      await sandbox.start("head -c 5000000 /dev/zero; echo end; touch /tmp/flooded; exit 4", { tag: "flood" });
      await expect.poll(async () => (await sandbox.processes()).find(({ tag }) => tag === "flood").running).toBe(false);
      const process = await sandbox.attach("flood");
      expect(process.offset).toBe(5_000_004 - MiB);
      const output = await text(process);
      expect([output.length, output.slice(-4), await process.wait()]).toEqual([MiB, "end\n", { exitCode: 4 }]);
    });

    it("replay, follow and carry on from an offset", async () => {
      await sandbox.start("echo one; read line; echo $line >&2", { tag: "chat", stdin: true });
      await expect(sandbox.start("true", { tag: "chat" })).rejects.toMatchObject({ code: "conflict" });
      await expect.poll(async () => text(await sandbox.attach("chat", { follow: false }))).toBe("one\n");
      const later = await sandbox.attach("chat", { offset: 4 });
      await later.write("two\n");
      expect((await all(later)).map(({ stream, data }) => [stream, `${Buffer.from(data)}`])).toEqual([
        ["stderr", "two\n"],
      ]);
    });

    it("let a slow second reader miss output rather than hold up the first", async () => {
      const owner = await sandbox.spawn("read _; head -c 12000000 /dev/zero", { stdin: true });
      const slow = await sandbox.attach(owner.pid);
      await owner.write("\n");
      expect((await text(owner)).length).toBe(12_000_000);
      const outputs = await all(slow);
      expect(outputs.some(({ skipped }) => skipped > 0)).toBe(true);
      expect(slow.offset).toBe(12_000_000);
    });
  });

  describe("files", () => {
    it("go in and out whole", async () => {
      const content = randomBytes(10 * MiB + 3);
      await sandbox.files.write("new/deep/é file", content, { mode: 0o640, modifiedAt: new Date(1e12) });
      expect((await sandbox.exec("sha256sum < '/root/new/deep/é file'")).stdout).toContain(sha256(content));
      expect(sha256(await sandbox.files.read("~/new/deep/é file"))).toBe(sha256(content));
      expect(await sandbox.files.stat("new/deep/é file")).toMatchObject({
        size: content.length,
        mode: 0o640,
        owner: "root",
        modifiedAt: new Date(1e12),
      });
      await sandbox.files.write("new/deep/é file", "");
      await sandbox.files.write("new/deep/é file", ["a", "b"], { append: true });
      expect(await sandbox.files.readText("new/deep/é file")).toBe("ab");
    });

    it("refuse what is missing, or not a file", async () => {
      await sandbox.exec("mkfifo /tmp/fifo");
      await expect(sandbox.files.read("/absent")).rejects.toMatchObject({ code: "not_found" });
      await expect(sandbox.files.read("/tmp/fifo")).rejects.toThrow(/not a regular file/);
      await expect(sandbox.files.write("/tmp", randomBytes(20 * MiB))).rejects.toThrow(/EISDIR/);
      await expect(sandbox.files.write("/.hostler/guest.cjs", "")).rejects.toMatchObject({ code: "forbidden" });
    });
  });

  describe("limits", () => {
    it("kill the command that runs out of memory, say so, and go on", async () => {
      const small = await agent.sandbox({ driver, ...SMALL });
      expect(await small.exec("exec dd if=/dev/zero of=/dev/null bs=170M count=1 & exec tail /dev/zero")).toMatchObject(
        { exitCode: 137, cause: "out_of_memory" },
      );
      expect(await small.exec("exit 1")).toEqual({ exitCode: 1, stdout: "", stderr: "" });
      expect((await small.refresh()).status).toBe("running");
    });

    it("stop at the disk's size, say so, and go on", async () => {
      const small = await agent.sandbox({ driver, ...SMALL });
      expect(await small.exec("dd if=/dev/zero of=/fill bs=1M count=64")).toMatchObject({
        exitCode: 1,
        cause: "disk_full",
      });
      const { size } = await small.files.stat("/fill");
      expect(size).toBeGreaterThan(24 * MiB);
      expect(size).toBeLessThanOrEqual(32 * MiB);
      await expect(small.files.write("/more", randomBytes(4 * MiB))).rejects.toThrow(/disk is full/);
      expect((await small.exec("rm /fill && echo room > /after && cat /after")).stdout).toBe("room\n");
    });

    it("stop at the process limit, say so, and go on", async () => {
      const small = await agent.sandbox({ driver, processes: 30 });
      expect(await small.exec("while :; do sleep 900 & done")).toMatchObject({ cause: "process_limit" });
      expect((await small.exec("echo a | cat | cat")).stdout).toBe("a\n");
      await small.exec(
        "(trap '' EXIT; while :; do (while :; do sleep 900 & done) 2>/dev/null; done) >/dev/null 2>&1 &",
      );
      await sleep(1500);
      expect((await small.exec("echo b | cat | cat")).stdout).toBe("b\n");
    });

    it("refuse more output than one reply may hold, and name the way out", async () => {
      const refusal = { code: "limit_exceeded", message: expect.stringMatching(/64 MiB.*ExecStream/) };
      await expect(sandbox.exec(["/bin/cat", "/dev/zero"])).rejects.toMatchObject(refusal);
      await expect.poll(() => countRunning(sandbox, "/bin/cat /dev/zero")).toBe(0);
    });
  });

  describe("identity", () => {
    it("is each sandbox's own", async () => {
      const other = await agent.sandbox({ driver, name: "web-1", user: "user", workdir: "/srv/app" });
      await other.files.write("made/by-api", "x");
      const facts = await other.exec(
        "hostname; pwd; id -un; echo $HOSTLER_SANDBOX_ID; stat -c %U . made made/by-api; ls /root/new",
      );
      expect(facts.stdout).toBe(`web-1\n/srv/app\nuser\n${other.id}\nuser\nuser\nuser\n`);
      const ids = await Promise.all([sandbox, other].map(({ files }) => files.readText("/etc/machine-id")));
      expect(new Set(ids).size).toBe(2);
      expect(ids[0]).toMatch(/^[0-9a-f]{32}\n$/);
    });

    it("refuses a user that the image lacks, and leaves nothing", async () => {
      await expect(agent.hostler.create({ driver, id: "doomed", user: "ghost" })).rejects.toThrow(/user "ghost"/);
      await expect(agent.hostler.get("doomed")).rejects.toMatchObject({ code: "sandbox_not_found" });
    });
  });

  it("is measured", async () => {
    const busy = await agent.sandbox({ driver });
    await busy.exec("dd if=/dev/zero of=/data bs=1M count=20 conv=fsync");
    await busy.start("while :; do :; done");
    await expect
      .poll(async () =>
        (await busy.metrics("5m")).some(({ cpuPercent, diskBytes }) => cpuPercent > 10 && diskBytes >= 20 * MiB),
      )
      .toBe(true);
    expect((await busy.refresh()).usage.memoryBytes).toBeGreaterThan(MiB);
  });
}
