// Every method of the SDK's Commands, Pty and Filesystem, against wherever `pointSdkAt` has pointed it.
import { randomBytes } from "node:crypto";
import { describe, expect, it } from "vitest";
import { output, sharedSandbox } from "./support.js";

/** `sdk` is a release of the `e2b` package, and `template` has what `base` has. */
export function insideSuite(sdk, template) {
  describe("inside a sandbox", () => {
    const box = sharedSandbox(sdk, { template, envs: { GIVEN: "at birth", BOTH: "outer" } });
    commands(sdk, box);
    terminals(box);
    files(sdk, box);
  });
}

function commands(sdk, box) {
  it("runs commands as a user, in a folder, with an environment", async () => {
    const heard = [];
    const result = await box().commands.run('echo "$(whoami) $PWD $GIVEN $BOTH"; echo ünï >&2', {
      envs: { BOTH: "inner" },
      onStdout: (text) => heard.push(text),
      onStderr: (text) => heard.push(text),
    });
    expect(result).toMatchObject({ exitCode: 0, stdout: "user /home/user at birth inner\n", stderr: "ünï\n" });
    expect(heard.sort()).toEqual(["user /home/user at birth inner\n", "ünï\n"]);
    expect(await output(box(), "echo $UID $HOME $PWD $(umask)", { user: "root", cwd: "/tmp" })).toBe(
      "0 /root /tmp 0022\n",
    );
    expect(await output(box(), "head -c 3000000 /dev/zero")).toHaveLength(3_000_000);
  });

  it("fails commands with the SDK's own errors", async () => {
    const { commands } = box();
    const failure = await commands.run("echo said; exit 3").catch((error) => error);
    expect(failure).toBeInstanceOf(sdk.CommandExitError);
    expect(failure).toMatchObject({ exitCode: 3, stdout: "said\n", error: "exit status 3" });
    await expect(commands.run("true", { user: "stranger" })).rejects.toThrow(sdk.AuthenticationError);
    await expect(commands.run("true", { cwd: "/absent" })).rejects.toThrow(sdk.InvalidArgumentError);
    await expect(commands.run("sleep 60", { timeoutMs: 200 })).rejects.toThrow(sdk.TimeoutError);
    await expect(commands.connect(99_999)).rejects.toThrow(sdk.NotFoundError);
    await expect(commands.sendStdin(99_999, "x")).rejects.toThrow(sdk.NotFoundError);
    expect(await commands.kill(99_999)).toBe(false);
  });

  it("lists, feeds, rejoins and kills background commands", async () => {
    const { commands } = box();
    const cat = await commands.run("cat", { background: true, stdin: true, envs: { A: "b=c" }, cwd: "/tmp" });
    expect((await commands.list()).find(({ pid }) => pid === cat.pid)).toMatchObject({
      cmd: "/bin/bash",
      args: ["-l", "-c", "cat"],
      envs: { A: "b=c" },
      cwd: "/tmp",
    });
    await cat.sendStdin("first ");
    await expect.poll(() => cat.stdout).toBe("first ");
    const second = await commands.connect(cat.pid);
    await commands.sendStdin(cat.pid, new TextEncoder().encode("second"));
    await commands.closeStdin(cat.pid);
    expect((await cat.wait()).stdout).toBe("first second");
    expect((await second.wait()).stdout).toBe("second");

    const deaf = await commands.run("sleep 600", { background: true });
    await expect(commands.sendStdin(deaf.pid, "x")).rejects.toThrow(/stdin: true/);
    expect(await deaf.kill()).toBe(true);
    await expect(deaf.wait()).rejects.toMatchObject({ exitCode: -1, error: "signal: killed" });
    expect(await commands.kill(deaf.pid)).toBe(false);
    expect(await commands.list()).toEqual([]);
  });

  it("leaves no child of a killed command", async () => {
    const script = "sleep 701 & nohup sleep 702 & setsid sleep 703 & (sleep 704 &); wait";
    const parent = await box().commands.run(script, { background: true });
    const count = () => output(box(), "pgrep -c -f '^sleep 70' || true");
    await expect.poll(count).toBe("4\n");
    await parent.kill();
    await expect.poll(count).toBe("0\n");
  });

  it("tells a late reader why a background command has gone", async () => {
    const { commands } = box();
    const unwatched = await commands.run("read; echo last words; exit 7", { background: true, stdin: true });
    await unwatched.disconnect();
    // The stream is closed by the time that another command has run.
    await commands.run("true");
    await commands.sendStdin(unwatched.pid, "\n");
    const forgotten = await commands.run("sleep 600", { background: true, timeoutMs: 4000 });
    await forgotten.disconnect();
    const watched = await commands.run("kill -SEGV $$", { background: true });
    await watched.wait().catch(() => {});
    await expect.poll(() => commands.list()).toEqual([]);

    const fateOf = async ({ pid }) => (await commands.connect(pid)).wait().catch((error) => error);
    expect(await fateOf(unwatched)).toMatchObject({ exitCode: 7, stdout: "last words\n" });
    expect((await fateOf(forgotten)).error).toMatch(/ran past its timeout.*0 turns it off/);
    expect((await fateOf(watched)).error).toBe("signal: SIGSEGV");
    expect(await commands.kill(unwatched.pid)).toBe(false);
  });
}

function terminals(box) {
  it("opens, resizes, rejoins and kills terminals", async () => {
    const { pty } = box();
    let screen = "";
    const onData = (data) => {
      screen += Buffer.from(data);
    };
    const type = (pid, line) => pty.sendInput(pid, Buffer.from(`${line}\n`));
    const first = await pty.create({ cols: 91, rows: 17, onData, envs: { MINE: "x" }, cwd: "/tmp" });
    await type(first.pid, "echo $(tput cols) $(tput colors) $MINE $PWD");
    await expect.poll(() => screen).toContain("91 256 x /tmp");
    expect(screen).not.toMatch(/warning|not found/);
    await first.disconnect();

    const second = await pty.connect(first.pid, { onData });
    await pty.resize(first.pid, { cols: 120, rows: 40 });
    await type(first.pid, "stty size; exit 0");
    expect((await second.wait()).exitCode).toBe(0);
    expect(screen).toContain("40 120");

    const doomed = await pty.create({ cols: 80, rows: 24, onData, user: "root" });
    expect(await pty.kill(doomed.pid)).toBe(true);
    await expect(doomed.wait()).rejects.toMatchObject({ exitCode: -1 });
    expect(await pty.kill(doomed.pid)).toBe(false);
  });
}

function files(sdk, box) {
  const bytes = randomBytes(700_000);
  const same = (read) => expect(Buffer.from(read).equals(bytes)).toBe(true);

  it("writes and reads files in every form", async () => {
    const { files } = box();
    expect(await files.write("forms/text.txt", "héllo")).toEqual({
      name: "text.txt",
      type: "file",
      path: "/home/user/forms/text.txt",
    });
    expect(await files.read("~/forms/text.txt", { gzip: true })).toBe("héllo");
    await files.write("forms/a", new Uint8Array(bytes).buffer);
    same(await files.read("forms/a", { format: "bytes" }));
    await files.write("forms/b", new Blob([bytes]), { useOctetStream: true });
    same(await (await files.read("forms/b", { format: "blob" })).arrayBuffer());
    await files.write("forms/c", new Blob([bytes]).stream(), { gzip: true });
    same(await new Response(await files.read("forms/c", { format: "stream" })).arrayBuffer());
    await files.write("forms/a", "");
    expect(await files.read("forms/a")).toBe("");
    expect(await files.read("forms/a", { format: "bytes" })).toHaveLength(0);

    const odd = '/tmp/deep/er/a "b" \\ ü; c=d';
    const written = await files.writeFiles(
      [
        { path: odd, data: "1" },
        { path: "two", data: "2" },
      ],
      { user: "root" },
    );
    expect(written.map(({ path }) => path)).toEqual([odd, "/root/two"]);
    expect(await files.write([{ path: "three", data: "3" }])).toMatchObject([{ path: "/home/user/three" }]);
    expect([await files.read(odd), await files.read("two", { user: "root" })]).toEqual(["1", "2"]);
    expect(await output(box(), "stat -c %U /tmp/deep forms forms/b")).toBe("root\nuser\nuser\n");
  });

  it("lists, describes, moves and removes them", async () => {
    const { files } = box();
    expect([await files.makeDir("tree/b/c"), await files.makeDir("tree/b/c")]).toEqual([true, false]);
    await files.write("tree/a", "four");
    await box().commands.run("ln -s b tree/link");
    const names = async (options) => (await files.list("tree", options)).map(({ name, type }) => `${name} ${type}`);
    expect(await names()).toEqual(["a file", "b dir", "link dir"]);
    expect(await names({ depth: 2 })).toEqual(["a file", "b dir", "c dir", "link dir"]);
    const info = await files.getInfo("tree/b/../a");
    expect(info).toMatchObject({
      path: "/home/user/tree/a",
      size: 4,
      mode: 0o644,
      permissions: "-rw-r--r--",
      owner: "user",
      group: "user",
    });
    expect(Math.abs(info.modifiedTime - Date.now())).toBeLessThan(120_000);
    expect((await files.getInfo("tree/link")).symlinkTarget).toBe("/home/user/tree/b");
    expect(await files.rename("tree/a", "tree/new/z")).toMatchObject({
      name: "z",
      path: "/home/user/tree/new/z",
      type: "file",
    });
    expect(await Promise.all(["tree/a", "tree/new/z", "tree/new/z/under"].map((path) => files.exists(path)))).toEqual([
      false,
      true,
      false,
    ]);
    await files.remove("tree");
    await files.remove("tree");
    expect(await files.exists("tree")).toBe(false);
  });

  it("fails file calls with the SDK's own errors", async () => {
    const { files } = box();
    for (const call of ["read", "list", "getInfo"])
      await expect(files[call]("/absent")).rejects.toThrow(sdk.FileNotFoundError);
    await expect(files.rename("/absent", "/x")).rejects.toThrow(sdk.FileNotFoundError);
    await expect(files.watchDir("/absent", () => {})).rejects.toThrow(sdk.FileNotFoundError);
    await expect(files.watchDir("/etc/passwd", () => {})).rejects.toThrow(sdk.InvalidArgumentError);
    await expect(files.read("/tmp")).rejects.toThrow(sdk.InvalidArgumentError);
    await expect(files.write("/tmp", new Blob([bytes]))).rejects.toThrow(sdk.InvalidArgumentError);
    await expect(files.makeDir("/etc/passwd")).rejects.toThrow(sdk.InvalidArgumentError);
    await expect(files.read("x", { user: "stranger" })).rejects.toThrow(sdk.AuthenticationError);
    await expect(files.list(".", { user: "stranger" })).rejects.toThrow(sdk.AuthenticationError);
  });

  it("keeps metadata with a file until it is written again", async () => {
    const { files } = box();
    const metadata = { author: "some one", empty: "" };
    expect((await files.write("meta/a", "x", { metadata: { Author: "some one", empty: "" } })).metadata).toEqual(
      metadata,
    );
    expect((await files.rename("meta/a", "meta/b")).metadata).toEqual(metadata);
    expect((await files.list("meta"))[0].metadata).toEqual(metadata);
    await files.write("meta/b", "y");
    expect((await files.getInfo("meta/b")).metadata).toBeUndefined();
    await files.write("meta/b", "y", { metadata: { large: "x".repeat(4000) } });
    await expect(files.write("meta/b", "z", { metadata: { large: "x".repeat(5000) } })).rejects.toThrow(
      /at most 4 KiB/,
    );
    expect(await files.read("meta/b")).toBe("y");
  });

  it("watches a folder, and a tree", async () => {
    const { files } = box();
    await files.makeDir("seen/old");
    const [flat, deep, endings] = [[], [], []];
    const handle = await files.watchDir("seen", ({ type, name }) => flat.push(`${type} ${name}`), {
      allowNetworkMounts: true,
    });
    await files.watchDir("seen", (event) => deep.push(event), {
      recursive: true,
      includeEntry: true,
      onExit: (error) => endings.push(error),
    });
    await box().commands.run(
      "cd seen; echo > old/kept; mkdir -p new/er; echo > new/er/x; echo > a; chmod 600 a; mv a b; rm b",
    );
    await expect
      .poll(() => flat)
      .toEqual(["create new", "create a", "write a", "chmod a", "rename a", "create b", "remove b"]);
    await expect
      .poll(() => deep.map(({ name }) => name))
      .toEqual(expect.arrayContaining(["old/kept", "new/er/x", "b"]));
    expect(deep[0]).toMatchObject({ type: "create", entry: { path: "/home/user/seen/old/kept", owner: "user" } });
    await handle.stop();
    await files.remove("seen");
    await expect.poll(() => endings).toEqual([expect.any(sdk.NotFoundError)]);
    expect(flat).toHaveLength(7);
  });

  it("serves signed URLs, and only as they were signed", async () => {
    const form = new FormData();
    form.append("file", new Blob(["by form"]), "ignored");
    const upload = await box().uploadUrl("signed a+b.txt", { useSignatureExpiration: 600 });
    expect(await (await fetch(upload, { method: "POST", body: form })).json()).toMatchObject([
      { path: "/home/user/signed a+b.txt" },
    ]);
    expect((await fetch(await box().uploadUrl(), { method: "POST", body: form })).status).toBe(200);
    const download = await box().downloadUrl("/home/user/signed a+b.txt", { user: "root" });
    const response = await fetch(download);
    expect([await response.text(), response.headers.get("content-type")]).toEqual([
      "by form",
      "application/octet-stream",
    ]);
    expect(await (await fetch(`${download}&sandbox=${box().sandboxId}`)).text()).toBe("by form");

    for (const url of [
      upload,
      download.replace("signed", "other"),
      download.replace("root", "user"),
      download.replace(/&signature=.*/, ""),
    ])
      expect((await fetch(url)).status).toBe(401);
    const expired = await fetch(await box().downloadUrl("ignored", { useSignatureExpiration: -10 }));
    expect(await expired.json()).toEqual({ code: 401, message: "signature is already expired" });
  });
}
