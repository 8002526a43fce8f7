// Debian's nats-server, with a user for each licence that may use only its own subjects.
import { spawn } from "node:child_process";
import { createHmac, randomUUID } from "node:crypto";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { connect } from "@nats-io/transport-node";
import { locate } from "../../src/linux/tool.js";
import { until } from "../../src/wire/deadline.js";

export const LICENSE = "lic-1";

export function passwordOf(license) {
  return createHmac("sha256", "the panel's secret").update(license).digest("hex");
}

export class TestBroker {
  log = "";
  /** What the panel has heard, as subjects without their prefix and payloads. */
  heard = [];

  constructor(folder, port) {
    this.folder = folder;
    this.url = `nats://127.0.0.1:${port}`;
    this.port = port;
  }

  get agentSettings() {
    return { license_id: LICENSE, nats_url: this.url, nats_password: passwordOf(LICENSE) };
  }

  async start({ maxPayload = "1MB", password = passwordOf(LICENSE) } = {}) {
    const own = `corrosion.${LICENSE}.>`;
    const users = [
      { user: "panel", password: "panel" },
      { user: LICENSE, password, permissions: { publish: own, subscribe: own } },
    ];
    const file = join(this.folder, "nats.conf");
    writeFileSync(
      file,
      `listen: 127.0.0.1:${this.port}\nmax_payload: ${maxPayload}\nauthorization: ${JSON.stringify({ users })}`,
    );
    this.log = "";
    this.server = spawn(locate("nats-server", "test the fleet's door"), ["-c", file]);
    this.server.stderr.on("data", (text) => {
      this.log += text;
    });
    await until({ ms: 30_000, waitingFor: "nats-server" }, () => this.log.includes("Server is ready"));
    this.panel = await connect({ servers: this.url, user: "panel", pass: "panel", reconnect: false });
    this.panel.subscribe("corrosion.>", {
      callback: (_, { subject, data }) => {
        if (!/\.(cmd|reply\..*)$/.test(subject))
          this.heard.push([subject.replace(`corrosion.${LICENSE}.`, ""), JSON.parse(Buffer.from(data))]);
      },
    });
    await this.panel.flush();
    return this;
  }

  on(subject) {
    return this.heard.filter(([each]) => each === subject).map(([, payload]) => payload);
  }

  async ask(subject, payload) {
    const options = { timeout: 60_000, noMux: true, reply: `corrosion.${LICENSE}.reply.${randomUUID()}` };
    return (
      await this.panel.request(
        `corrosion.${LICENSE}.${subject}`,
        typeof payload === "string" ? payload : JSON.stringify(payload),
        options,
      )
    ).json();
  }

  async stop() {
    await this.panel.close();
    this.server.kill();
    await once(this.server, "exit");
  }
}
