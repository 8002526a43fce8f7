// Builds the archive that Proxmox guests are made from. Docker needs `keyctl`, which only root may set, and which a
// token's restore keeps.
import { runTool } from "../../linux/tool.js";
import { HostlerError, messageOf } from "../../wire/errors.js";
import type { HelperVerbs } from "../../wire/helper.js";
import { checkedBridge, checkedStorageId } from "../../wire/proxmox-names.js";
import type { Request } from "../request.js";

const STEP_MS = 10 * 60_000;
const INSTALL_MS = 40 * 60_000;
const ROOT_GIB = 4;

/** Runs in the guest. It ends by removing what each copy must have of its own. */
const RECIPE = `set -e
export DEBIAN_FRONTEND=noninteractive
for try in 1 2 3 4 5 6; do apt-get update -o APT::Update::Error-Mode=any && break; sleep 5; done
apt-get install -y docker.io ca-certificates
apt-get clean
mkdir -p /etc/systemd/system/ssh.service.d
printf '[Service]\\nExecStartPre=\\nExecStartPre=/usr/bin/ssh-keygen -A\\n' > /etc/systemd/system/ssh.service.d/host-keys.conf
rm -f /etc/ssh/ssh_host_* /var/lib/dbus/machine-id /var/lib/docker/engine-id /var/lib/dhcp/*.leases
: > /etc/machine-id`;

/** The caller chooses nothing that runs, and no guest but the one made here is touched. */
export async function golden(request: Request): Promise<HelperVerbs["golden"]["answer"]> {
  const word = (key: string): string => (typeof request[key] === "string" ? request[key] : "");
  const [storage, archiveStorage] = [checkedStorageId(word("storage")), checkedStorageId(word("archiveStorage"))];
  const [template, bridge] = [checkedTemplate(word("template")), checkedBridge(word("bridge"))];
  const vmid = /^"?(\d+)"?$/.exec((await run("find a free guest id", ["pvesh", "get", "/cluster/nextid"])).trim())?.[1];
  if (!vmid) throw new HostlerError("internal_error", "pvesh gave no free guest id; check that this is a Proxmox node");

  // If this fails there is nothing of ours to remove, and the id may have become somebody else's.
  await run("create the guest", [
    ...["pct", "create", vmid, template, "--hostname", "hostler-golden", "--unprivileged", "1"],
    ...["--features", "nesting=1,keyctl=1", "--rootfs", `${storage}:${ROOT_GIB}`],
    ...["--net0", `name=eth0,bridge=${bridge},ip=dhcp`],
  ]);
  const remove = (): Promise<string> =>
    run(`remove guest ${vmid}`, ["pct", "destroy", vmid, "--force", "1", "--purge", "1"]);
  const archive = await build(vmid, archiveStorage).catch(async (error: unknown) => {
    await remove().catch((cause: unknown) => {
      throw new HostlerError("internal_error", `${messageOf(error)}; ${messageOf(cause)}`);
    });
    throw error;
  });
  await remove();
  return { archive };
}

async function build(vmid: string, storage: string): Promise<string> {
  await run("start the guest", ["pct", "start", vmid]);
  await run("install Docker in the guest", ["pct", "exec", vmid, "--", "sh", "-c", RECIPE], INSTALL_MS);
  await run("shut the guest down", ["pct", "shutdown", vmid]);
  const options = [
    ...["--mode", "stop", "--compress", "zstd", "--remove", "0", "--notes-template", "Hostler golden image"],
    // Proxmox prunes by id, and would take this for an old backup of the next guest to have it.
    ...["--protected", "1"],
  ];
  const log = await run("archive the guest", ["vzdump", vmid, "--storage", storage, ...options], INSTALL_MS);
  const name = /archive '(?:.*\/)?(vzdump-lxc-[\w.-]+|ct\/\d+\/[\dTZ:-]+)'/.exec(log)?.[1];
  if (name) return `${storage}:backup/${name}`;
  throw new HostlerError("internal_error", `vzdump did not name its archive; look for it with "pvesm list ${storage}"`);
}

function run(purpose: string, argv: string[], timeoutMs = STEP_MS): Promise<string> {
  return runTool(argv, { purpose, timeoutMs });
}

function checkedTemplate(volid: string): string {
  if (/^[a-z][\w.-]*:vztmpl\/\w[\w.+-]*\.tar\.(gz|xz|zst)$/i.test(volid)) return volid;
  throw new HostlerError(
    "invalid_request",
    'the template must be like "local:vztmpl/NAME.tar.zst"; see "pveam list local"',
  );
}
