// `npm test`: sets up, checks and tests. Arguments go to vitest, and skip the checks.
import { fetchCredentialHelpers, fetchDebian, fetchDebian13, fetchKernel, prepareSeed } from "./fixtures.js";
import { becomeRoot, requirePackages, run, runIsolated, SANDBOX_PACKAGES } from "./workbench.js";

const filters = process.argv.slice(2);

becomeRoot();
await requirePackages({
  ...SANDBOX_PACKAGES,
  newuidmap: "uidmap",
  dnsmasq: "dnsmasq-base",
  iptables: "iptables",
  "nats-server": "nats-server",
  "docker-compose": "docker-compose",
  "/usr/lib/python3/dist-packages/rcon": "python3-rcon",
  "/usr/games/teeworlds-server": "teeworlds-server",
  restic: "restic",
  bwrap: "bubblewrap",
  minisign: "minisign",
  sshd: "openssh-server",
  sftp: "openssh-client",
  "/usr/lib/python3/dist-packages/prometheus_client": "python3-prometheus-client",
  "systemd-analyze": "systemd",
  sudo: "sudo",
  chromium: "chromium",
  "/usr/lib/postgresql": "postgresql",
  zip: "zip",
  unzip: "unzip",
  tmux: "tmux",
  zsh: "zsh",
  fish: "fish",
  openssl: "openssl",
  curl: "curl",
  zstd: "zstd",
  xz: "xz-utils",
  bzip2: "bzip2",
  mmdebstrap: "mmdebstrap",
  "docker-registry": "docker-registry",
  pass: "pass",
});
fetchKernel();
fetchDebian();
fetchDebian13();
fetchCredentialHelpers();
prepareSeed();
if (filters.length === 0) run("npm", "run", "--silent", "check");
runIsolated("node_modules/.bin/vitest", "run", ...filters);
