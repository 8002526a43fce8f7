// The quick case of `npm run check-hosts`: a distribution's own Node, crun and util-linux.
import { chmodSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect, it } from "vitest";
import { DEBIAN_13_TARBALL } from "../../scripts/fixtures.js";
import { placeScripts, tryInstall } from "../../scripts/host-matrix/host.js";
import { inPlace } from "../../scripts/host-matrix/installs.js";
import { startNamespaceHost } from "../../scripts/host-matrix/namespace-host.js";

const work = mkdtempSync(join(tmpdir(), "hostler-test-"));
let host;

beforeAll(async () => {
  chmodSync(work, 0o1777);
  placeScripts(work);
  const system = { tarball: DEBIAN_13_TARBALL, shown: [process.cwd()] };
  host = await startNamespaceHost({ work, system, firewall: false });
}, 300_000);
afterAll(async () => {
  await host?.stop();
  rmSync(work, { recursive: true });
}, 300_000);

// The user goes first, as on a host where root has never run crun and so made its folder in /run.
it.each([
  ["user", ["run", "limit", "port", "backup"]],
  ["root", ["run", "images", "limit", "port"]],
])(
  "works on Debian 13 as %s, and leaves it as it was",
  async (user, parts) => {
    expect(await tryInstall(host, inPlace(process.cwd(), "/usr/bin"), user, parts)).toEqual(parts);
  },
  600_000,
);
