import { expect, it } from "vitest";
import { sharedFleet } from "../support/fleet.js";

const fleet = sharedFleet(["keyed"]);
const WARNING = /the hub can erase any instance's files.*operator_key/;

it("says at the join, in doctor and in the host list that a host without an operator's key is open to its hub", async () => {
  expect(await fleet.cli(["host", "ls"])).toMatchObject({
    stdout: expect.stringMatching(/ operate +online/),
    stderr: "",
  });

  const host = await (await fleet.machine("open", { agent: { operator_key: undefined } })).start();
  expect(await host.join(await fleet.newToken("--join"))).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(WARNING),
  });
  const { checks } = await host.hostler.rpc.host.diagnose({});
  expect(checks.find(({ name }) => name === "remote access")).toMatchObject({
    status: "limited",
    detail: expect.stringMatching(WARNING),
  });
  expect(await fleet.cli(["host", "ls"])).toMatchObject({
    stdout: expect.stringMatching(/ open .* full +online/),
    stderr: expect.stringMatching(WARNING),
  });
});
