import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { chmodSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import { describe, expect, it, onTestFinished } from "vitest";
import { Docker } from "../../bench/docker.js";
import { DEBIAN_TARBALL } from "../../scripts/fixtures.js";
import { findProgram } from "../../src/linux/packages.js";
import { scratch, sharedAgent } from "../support/agent.js";
import { LONG } from "../support/long.js";
import { LOGIN, sharedRegistry, tarOf } from "../support/registry.js";

const registry = sharedRegistry(5071);
const agent = sharedAgent({
  env: { DOCKER_CONFIG: registry.dockerConfig, PATH: `${registry.dockerConfig}:${process.env.PATH}` },
});
const { images } = agent.hostler;
const named = (name) => `${registry.host}/${name}`;
const run = (image, ...args) => agent.cli(["run", "--image", image, ...args]);

const applets = ["sh", "cat", "ls", "stat", "echo", "id", "rm"].map((name) => [
  `bin/${name}`,
  { type: "2", link: "busybox" },
]);
const busybox = (...extra) =>
  tarOf([
    ["bin/", { type: "5" }],
    ["bin/busybox", { content: readFileSync(findProgram("busybox")) }],
    ...applets,
    ...extra,
  ]);

describe("pull", () => {
  it("fetches a real Debian on first use, with progress, once for many", async () => {
    await registry.push("debian", "12", [[readFileSync(DEBIAN_TARBALL), "zstd"]]);
    const results = await Promise.all(
      [1, 2].map(() =>
        run(named("debian:12"), "sh", "-c", "dpkg -s bash | grep Status; stat -c '%U %G %a' /usr/bin/su /var/mail"),
      ),
    );
    for (const { stdout } of results)
      expect(stdout).toBe("Status: install ok installed\nroot root 4755\nroot mail 2775\n");
    expect(
      results
        .map(({ stderr }) => stderr)
        .join("")
        .match(/pulling .*\n[\s\S]*?unpacking 1 layer/g),
    ).toHaveLength(1);
    expect((await agent.cli(["image", "ls"])).stdout).toMatch(
      /minimal +built in[\s\S]*debian:12 +[0-9a-f]{12} +1\d\d(\.\d)? MiB/,
    );
  });

  const drivers = LONG ? [[[]], [["--vm"]]] : [[[]]];
  it.each(drivers)("applies layers and the image's settings, for our architecture: %j", async (flags) => {
    const lower = busybox(
      ["gone"],
      ["opaque/old"],
      ["owned", { uid: 123, content: "x", mode: 0o640 }],
      ["null", { type: "3" }],
    );
    const upper = tarOf([
      [".wh.gone"],
      ["opaque/.wh..wh..opq"],
      ["opaque/new"],
      ["hard", { type: "1", link: "owned", uid: 123, mode: 0o640 }],
    ]);
    const config = {
      Env: ["FROM=image", "PATH=/bin"],
      User: "123:456",
      WorkingDir: "/opaque",
      Entrypoint: ["sh", "-c"],
      Cmd: ["echo $FROM $PWD $(id -u):$(id -g)"],
    };
    const ours = await registry.push("multi", "amd64", [[lower], [upper, "zstd"]], { config });
    const other = await registry.push("multi", "arm64", [[tarOf([["wrong"]])]], { architecture: "arm64" });
    await registry.pushIndex("multi", "latest", [other, ours]);

    expect((await run(named("multi"), ...flags)).stdout).toBe("image /opaque 123:456\n");
    const facts = await run(
      named("multi"),
      ...flags,
      "ls; stat -c '%u %a %h %Y' /owned; [ /hard -ef /owned ] && echo linked; ls /gone /wrong",
    );
    expect(facts.stdout).toBe("new\n123 640 2 1000000000\nlinked\n");
    expect((await run(named("multi"), ...flags, "--entrypoint", "echo", "-u", "0", "plain")).stdout).toBe("plain\n");
    await expect(images.pull(named("multi:arm64"))).rejects.toThrow(/is for arm64/);
  });

  it("uses Docker's stored credentials, also from a helper, and says when it lacks them", async () => {
    await registry.push("private", "1", [[busybox()]]);
    onTestFinished(() => registry.storeLogin());
    registry.storeLogin({});
    await expect(images.pull(named("private:1"))).rejects.toMatchObject({
      code: "forbidden",
      message: expect.stringContaining("docker login"),
    });
    const reply = JSON.stringify({ Username: LOGIN.user, Secret: LOGIN.password });
    writeFileSync(join(registry.dockerConfig, "docker-credential-test"), `#!/bin/sh\necho '${reply}'\n`, {
      mode: 0o755,
    });
    registry.storeLogin({ credsStore: "test" });
    expect((await images.pull(named("private:1"))).name).toBe(named("private:1"));
    await expect(images.pull(named("private:2"))).rejects.toMatchObject({ code: "not_found" });
    expect(agent.log).not.toContain(LOGIN.password);
  });

  it("refuses a layer that does not match its digest", async () => {
    const { layers, digest } = await registry.push("damaged", "1", [[busybox(["unique", { content: "damaged" }])]]);
    const original = readFileSync(registry.blobPath(layers[0].digest));
    writeFileSync(
      registry.blobPath(layers[0].digest),
      Buffer.concat([original.subarray(0, -1), Buffer.of(original.at(-1) ^ 1)]),
    );
    await expect(images.pull(named("damaged:1"))).rejects.toThrow(/damaged.*digest/is);
    writeFileSync(registry.blobPath(layers[0].digest), original);
    expect((await run(named(`damaged@${digest}`), "cat", "/unique")).stdout).toBe("damaged");
  });

  it("lets no layer write outside its image", async () => {
    const outside = scratch();
    chmodSync(outside, 0o777);
    writeFileSync(join(outside, "victim"), "safe", { mode: 0o666 });
    const attempts = [
      [[`../../../../../../..${outside}/dots`]],
      [["link", { type: "2", link: outside }], ["link/through"], ["link/.wh.victim"]],
      [
        ["hard", { type: "1", link: `../../../../../../..${outside}/victim` }],
        ["hard", { content: "overwritten" }],
      ],
    ];
    for (const [index, entries] of attempts.entries()) {
      await registry.push(
        "evil",
        `${index}`,
        entries.map((entry) => [tarOf([entry])]),
      );
      await images.pull(named(`evil:${index}`)).catch((error) => expect(error.code).toBe("invalid_request"));
    }
    expect([readdirSync(outside), readFileSync(join(outside, "victim"), "utf8")]).toEqual([["victim"], "safe"]);
  });

  it.each(["cancel", "crash"])("leaves nothing of one that a %s cuts short", async (how) => {
    await registry.push("slow", how, [[busybox(["big", { content: randomBytes(60 << 20) }]), "zstd"]]);
    const [before, leave] = [agent.assets("layer"), new AbortController()];
    let stopping;
    const onProgress = (step) => {
      if (step.startsWith("unpacking")) stopping = how === "cancel" ? leave.abort() : agent.restart();
    };
    await expect(images.pull(named(`slow:${how}`), { signal: leave.signal, onProgress })).rejects.toThrow();
    await stopping;
    await expect.poll(() => agent.assets("tmp")).toEqual([]);
    expect(before).toEqual(expect.arrayContaining(agent.assets("layer")));
    expect((await images.list()).map(({ name }) => name)).not.toContain(named(`slow:${how}`));
    expect((await run(named(`slow:${how}`), "stat", "-c", "%s", "/big")).stdout).toBe(`${60 << 20}\n`);
  });
});

describe("import", () => {
  it("reads what Docker saves, OCI layouts and root tarballs, compressed or not", async () => {
    const folder = scratch();
    const at = (name) => join(folder, name);
    const root = busybox(["marker", { content: "imported" }], ["manifest.json", { content: "{}" }]);
    writeFileSync(at("root: a.tar"), root);
    const docker = await Docker.start(folder);
    try {
      await docker.import("saved", Readable.from([root]));
      await docker.import("other", Readable.from([tarOf([["x"]])]));
      for (const args of [
        ["-o", at("saved.tar"), "saved"],
        ["-o", at("both.tar"), "saved", "other"],
      ]) {
        const [program, ...rest] = docker.command("save", ...args);
        execFileSync(program, rest);
      }
    } finally {
      await docker.stop();
    }
    execFileSync(
      "sh",
      [
        "-ec",
        "gzip -k saved.tar; zstd -q 'root: a.tar'; skopeo copy -q docker-archive:saved.tar oci:layout:v1; tar -C layout -cf layout.tar .",
      ],
      { cwd: folder },
    );

    for (const file of [
      "root: a.tar",
      "root: a.tar.zst",
      "saved.tar",
      "saved.tar.gz",
      "both.tar",
      "layout",
      "layout.tar",
    ]) {
      expect(await agent.cli(["image", "import", file, "saved"], { cwd: folder }), file).toMatchObject({
        code: 0,
        stdout: "saved:latest\n",
      });
      expect((await run("saved", "cat", "/marker")).stdout).toBe("imported");
      await images.remove("saved");
    }
    await expect(images.import(at("both.tar"), "third")).rejects.toThrow(/several images/);
  });

  it.each([
    ["text", "hello"],
    ["nothing", ""],
    ["half a tar", busybox().subarray(0, 100_000)],
    ["half a gzip", execFileSync("gzip", { input: busybox(), maxBuffer: 1 << 26 }).subarray(0, 100_000)],
  ])("refuses %s", async (_, content) => {
    const file = join(scratch(), "image.tar");
    writeFileSync(file, content);
    await expect(images.import(file, "broken")).rejects.toMatchObject({ code: "invalid_request" });
  });

  it("runs an image that is empty", async () => {
    const file = join(scratch(), "empty.tar");
    writeFileSync(file, tarOf([["only", { content: "file" }]]));
    await images.import(file, "empty");
    expect(await (await agent.sandbox({ image: "empty" })).files.readText("/only")).toBe("file");
  });
});

it("makes no sandbox with the id of an instance that was declared during its pull", async () => {
  await registry.push("late", "1", [[busybox(["big", { content: randomBytes(20 << 20) }]), "zstd"]]);
  const refused = expect(agent.sandbox({ id: "shop", image: named("late:1") })).rejects.toThrow(/an instance's id/);
  await agent.untilChanging("shop", "create");
  await agent.hostler.apply(`[[instance]]\nid = "shop"\nroot = "${scratch()}"`);
  await refused;
  await (await agent.hostler.instances.get("shop")).remove({ confirm: true });
  await agent.hostler.images.remove(named("late:1"));
});

it("builds an image for both drivers, keeps none from a failed build, and frees it only after its users", async () => {
  const steps = ["--run", "echo $WHO > greeting; echo building", "--run", "rm /bin/vi"];
  const built = await agent.cli([
    "image",
    "build",
    "app",
    "-e",
    "WHO=world",
    "-w",
    "/app",
    "-u",
    "user",
    ...steps,
    "--",
    "sh",
    "-c",
    "cat greeting; id -un; ls /bin/vi",
  ]);
  expect(built).toMatchObject({
    code: 0,
    stdout: "app:latest\n",
    stderr: expect.stringMatching(/step 1 of 2.*\nbuilding\nstep 2/),
  });
  for (const flags of LONG ? [[], ["--vm"]] : [[]]) expect((await run("app", ...flags)).stdout).toBe("world\nuser\n");

  await expect(images.build("app", { from: "app", run: ["rm greeting", "exit 3"] })).rejects.toThrow(
    /step 2 .*exit code 3/,
  );
  expect(await agent.hostler.list()).toEqual([]);
  const sandbox = await agent.sandbox({ image: "app" });
  const [layer] = agent.machineOf(sandbox.id).plan.origin.image.layers;
  const disks = agent.assets("root").length;
  expect((await agent.cli(["image", "rm", "app"])).code).toBe(0);
  expect(await sandbox.files.readText("greeting")).toBe("world\n");
  await sandbox.destroy();
  await expect.poll(() => [agent.assets(layer), agent.assets("root").length]).toEqual([[], LONG ? disks - 1 : disks]);
  await expect(images.remove("minimal")).rejects.toThrow(/built-in/);
});
