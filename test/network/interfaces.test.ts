import { closeSync, openSync } from "node:fs";
import { expect, it, onTestFinished } from "vitest";
import { Interfaces } from "../../src/linux/interfaces.js";

it("says that a cable can send only once both its ends are up", async () => {
  const [interfaces, namespace] = [new Interfaces(), openSync("/proc/self/ns/net", "r")];
  onTestFinished(() => {
    interfaces.remove("near");
    interfaces.close();
    closeSync(namespace);
  });
  interfaces.addVeth("near", { name: "far", namespace });
  interfaces.bringUp("near");
  expect([interfaces.canSend("near"), interfaces.canSend("absent")]).toEqual([false, false]);
  interfaces.bringUp("far");
  await expect.poll(() => interfaces.canSend("near")).toBe(true);
});
