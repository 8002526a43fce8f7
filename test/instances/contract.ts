// What a server must do on every driver that has a console. `table` makes the driver's keys from a shell script.
import { expect, it } from "vitest";
import { ECHO_SERVER, untilLogged, untilState } from "../support/instances.js";

export function contractCases(driver, agent, declarations, table) {
  it(`${driver}: starts, talks, outlives the agent, stops gracefully, and tells how it ended`, async () => {
    const settings = { ...table(ECHO_SERVER), ready: { line: "ready as" }, restart: "never" };
    const instance = await declarations.add(driver, settings);
    expect(instance.info).toMatchObject({ driver, state: "stopped", uptimeSeconds: 0 });
    const starts = await Promise.allSettled([instance.start(), instance.start()]);
    expect(starts.map(({ reason }) => reason?.code).sort()).toEqual(["conflict", undefined]);
    await instance.ready();
    await instance.send("hello; $(id)");
    await untilLogged(instance, "you said hello; $(id)");
    await expect.poll(async () => (await instance.refresh()).uptimeSeconds).toBeGreaterThan(0);
    await instance.files.write("world.txt", "kept");

    await agent.restart();
    expect((await instance.refresh()).uptimeSeconds).toBeGreaterThan(0);
    await instance.send("again");
    await untilLogged(instance, "you said again");
    expect(await instance.stop()).toMatchObject({ state: "stopped", exitCode: 0, detail: "", uptimeSeconds: 0 });
    expect(await instance.logs()).toEqual([
      "[hostler: started]",
      expect.stringMatching(/^ready as 0/),
      "you said hello; $(id)",
      "you said again",
      "saved on TERM",
      "[hostler: stopped]",
    ]);

    await instance.start();
    await instance.ready();
    expect(await instance.files.readText("world.txt")).toBe("kept");
    await instance.send("exit 7");
    await untilState(instance, "crashed");
    expect(instance.info.exitCode).toBe(7);
    expect(await agent.hostler.list()).toEqual([]);
  });
}
