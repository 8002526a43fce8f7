// What a server must do on every driver. `table` makes the driver's keys from a shell script, if it can run one.
import { expect, it } from "vitest";
import { ECHO_SERVER, untilLogged, untilState } from "../support/instances.js";

/** A driver that has no console, files or exit codes gives `crash`, which ends the server from outside. */
export function contractCases(driver, agent, declarations, table, { crash } = {}) {
  const hasConsole = !crash;
  it(`${driver}: starts, talks, outlives the agent, stops gracefully, and tells how it ended`, async () => {
    const settings = { ...table(ECHO_SERVER), ready: hasConsole ? { line: "ready as" } : undefined, restart: "never" };
    const instance = await declarations.add(driver, settings);
    const talk = async (line) => {
      if (!hasConsole) return expect(instance.send(line)).rejects.toMatchObject({ code: "unsupported" });
      await instance.send(line);
      await untilLogged(instance, `you said ${line}`);
    };
    expect(instance.info).toMatchObject({ driver, state: "stopped", uptimeSeconds: 0 });
    const starts = await Promise.allSettled([instance.start(), instance.start()]);
    expect(starts.map(({ reason }) => reason?.code).sort()).toEqual(["conflict", undefined]);
    await instance.ready();
    await talk("hello; $(id)");
    await expect.poll(async () => (await instance.refresh()).uptimeSeconds).toBeGreaterThan(0);
    const writing = instance.files.write("world.txt", "kept");
    await (hasConsole ? writing : expect(writing).rejects.toMatchObject({ code: "unsupported" }));

    await agent.restart();
    expect((await instance.refresh()).uptimeSeconds).toBeGreaterThan(0);
    await talk("again");
    const stopped = await instance.stop();
    expect(stopped).toMatchObject({ state: "stopped", detail: "", uptimeSeconds: 0 });
    expect(stopped.exitCode).toBe(hasConsole ? 0 : undefined);
    const said = hasConsole
      ? [expect.stringMatching(/^ready as 0/), "you said hello; $(id)", "you said again", "saved on TERM"]
      : [expect.stringMatching(/^\[hostler: it is /)];
    const logs = await instance.logs();
    expect(logs.filter((line) => !line.startsWith("[hostler: restored"))).toEqual([
      "[hostler: started]",
      ...said,
      "[hostler: stopped]",
    ]);

    await instance.start();
    await instance.ready();
    if (hasConsole) expect(await instance.files.readText("world.txt")).toBe("kept");
    await (hasConsole ? instance.send("exit 7") : crash(instance));
    await untilState(instance, "crashed");
    expect(instance.info.exitCode).toBe(hasConsole ? 7 : undefined);
    expect(await agent.hostler.list()).toEqual([]);
  });
}
