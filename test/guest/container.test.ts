import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { connectUnix } from "../../src/linux/socket-path.js";
import { ownAgent, sharedAgent, sleep } from "../support/agent.js";
import { RawClient } from "../support/raw-client.js";
import { guestProtocol } from "./protocol.js";

describe("a container's guest agent", () => guestProtocol(sharedAgent(), "container"));

describe("with the test as its host", () => {
  async function takeOver() {
    const agent = await ownAgent();
    const { id } = await agent.hostler.create();
    await agent.kill("SIGTERM");
    const host = new RawClient(await connectUnix(join(agent.machineOf(id).path, "guest.sock")), false);
    expect((await host.next(0)).payload.hostler.features).toContain("credit");
    return host;
  }

  it("sends no extension to a host that has announced none", async () => {
    const host = await takeOver();
    const id = host.open("core.exec.request", { cmd: "cat" });
    for (const data of [...Array(12).fill(Buffer.alloc(1 << 20)), new Uint8Array()])
      host.send(id, "core.exec.stdin", { data });
    const { stdout, types } = await host.finish(id);
    expect([stdout.length, types.filter((type) => !type.startsWith("core."))]).toEqual([12 << 20, []]);
  });

  it("stops at the credit that it has, and goes on with more", async () => {
    const host = await takeOver();
    host.send(0, "hostler.hello", { window: 1 });
    const id = host.open("core.exec.request", { cmd: "yes" });
    await sleep(500);
    expect(host.received.map(({ type }) => type)).toEqual(["core.exec.started", "core.exec.stdout"]);
    host.send(id, "hostler.credit", { bytes: 100_000 });
    await expect.poll(() => host.received.length).toBeGreaterThan(2);
  });

  it("leaves the host's clock alone, and finds its place after bad lengths", async () => {
    const host = await takeOver();
    host.send(0, "core.clock.sync", { unix_time_nanos: 10n ** 18n });
    host.socket.write(Buffer.of(0, 0, 0, 2, 9, 9));
    expect(await host.next(0)).toMatchObject({ type: "core.error", payload: { kind: "malformed_message" } });
    expect(Number((await host.sh("date +%s")).stdout)).toBeGreaterThan(1.7e9);
  });
});
