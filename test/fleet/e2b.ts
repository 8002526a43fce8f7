import * as e2b from "e2b";
import { describe, expect, it } from "vitest";
import { insideSuite } from "../e2b/inside.js";
import { apiSuite, stateSuite } from "../e2b/sandboxes.js";
import { ask, output, ownSandbox, pointSdkAt } from "../e2b/support.js";

/** With `isWhole`, also all that is tested at an agent's own door. */
export function e2bSuite(fleet, { isWhole }) {
  describe("E2B's SDK", () => {
    pointSdkAt(() => ({ url: `http://127.0.0.1:${fleet.ports[0]}`, key: fleet.token }));
    if (isWhole) {
      insideSuite(e2b, "base");
      apiSuite(e2b);
      stateSuite(e2b, "base", { keepsProcesses: false });
    }

    it("keeps to teams and roles, at any of the hubs", async () => {
      const [apiKey, viewer] = await Promise.all(
        ["member", "viewer"].map((role) => fleet.newToken("--team", "green", "--role", role)),
      );
      const { sandboxId } = await ownSandbox(e2b, { apiKey, template: "minimal" });
      const url = `http://127.0.0.1:${fleet.ports.at(-1)}`;
      const sandbox = await e2b.Sandbox.connect(sandboxId, { apiKey, apiUrl: url, sandboxUrl: url });
      await output(sandbox, "mkdir -p /tmp/site/folder; echo page > /tmp/site/index.html; httpd -p 8000 -h /tmp/site");
      expect(await (await fetch(await sandbox.downloadUrl("/tmp/site/index.html"))).text()).toBe("page\n");
      expect((await ask("/folder", { headers: { host: sandbox.getHost(8000) } })).headers.location).toBe("/folder/");

      await expect(e2b.Sandbox.connect(sandboxId)).rejects.toThrow(e2b.SandboxNotFoundError);
      expect(await e2b.Sandbox.kill(sandboxId)).toBe(false);
      expect(await e2b.Sandbox.list({ apiKey: viewer }).nextItems()).toMatchObject([{ sandboxId }]);
      for (const call of ["connect", "kill", "pause"])
        await expect(e2b.Sandbox[call](sandboxId, { apiKey: viewer })).rejects.toThrow(/403/);
      await expect(
        fleet.client(viewer).rpc.processes.listProcesses({ sandbox: sandboxId, withEnv: true }),
      ).rejects.toMatchObject({ code: "forbidden" });
      await expect(e2b.Sandbox.create({ apiKey: await fleet.newToken("--join") })).rejects.toThrow(
        e2b.AuthenticationError,
      );
    });
  });
}
