import { expect, it } from "vitest";
import { limits } from "../../src/wire/limits.js";
import { logged, NODE } from "../support/served.js";
import { INTERNET, sharedWorld } from "../support/world.js";
import { cappedAgent } from "./capped-agent.js";

const agent = cappedAgent({ world: sharedWorld() });

it("refuses the connection that is past outboundConnections, and says so", async () => {
  const sandbox = await agent.sandbox();
  const last = limits.outboundConnections + 1;
  // To the kernel, each port that a datagram goes to is a connection.
  const program = `const socket = require("dgram").createSocket("udp4");
    const send = (port) => socket.send("x", port, "${INTERNET.other}", () => port < ${last} ? send(port + 1) : socket.close());
    send(1);`;
  await sandbox.exec(`${NODE} -`, { stdin: program });
  await expect
    .poll(() => logged(agent, "network.refused", sandbox))
    .toEqual([`udp to ${INTERNET.other}:${last}, as it has 8192 connections already`]);
});
