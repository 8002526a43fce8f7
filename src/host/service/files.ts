// Where the service's files go, and what they say.
import { PROFILE_FOLDER, restrictsUserNamespaces } from "../../linux/apparmor.js";
import { SERVICE_SLICE } from "../../linux/cgroup-layout.js";
import { type InstalledService, SERVICE_RECORD, SERVICE_UNIT } from "../../linux/home.js";
import { HELPER_PATH } from "../../wire/helper.js";

export const PACKAGE_PATH = "/usr/local/lib/hostler";
/** SELinux labels what is under lib as a library, and a service run from there may neither compile code nor connect out. */
export const NODE_FOLDER = "/usr/local/libexec/hostler-node";
export const OWN_NODE = `${NODE_FOLDER}/bin/node`;
export const UNIT_PATH = `/etc/systemd/system/${SERVICE_UNIT}`;
export const SUDOERS_PATH = "/etc/sudoers.d/hostler";
/** Made when the service stops because the host does. Root looks, since others need D-Bus, which may be gone by then. */
export const HOST_STOPPING_PATH = "/run/hostler-host-stopping";

export const PROFILE_NAME = "hostler-service";
export const PROFILE_PATH = `${PROFILE_FOLDER}/${PROFILE_NAME}`;

const NOTICE = '# Written by "hostler service install", which replaces it.';

function quoted(text: string): string {
  return `"${text.replace(/["\\]/g, "\\$&").replaceAll("%", "%%")}"`;
}

export function needsProfile(user: string): boolean {
  return user !== "root" && restrictsUserNamespaces();
}

export function unitText({ user, home }: InstalledService, node: string): string {
  const confinement = needsProfile(user) ? `AppArmorProfile=-${PROFILE_NAME}\n` : "";
  const hostler = `${node} ${PACKAGE_PATH}/dist/hostler.cjs`;
  return `${NOTICE} Make changes with "systemctl edit hostler".
[Unit]
Description=Hostler agent
Documentation=file://${PACKAGE_PATH}/docs/service.md
Wants=network-online.target
After=network-online.target remote-fs.target docker.service
RequiresMountsFor=${quoted(home)}
StartLimitIntervalSec=0

[Service]
Type=notify
NotifyAccess=all
User=${user}
${confinement}Environment=${quoted(`HOSTLER_HOME=${home}`)}
SyslogIdentifier=hostler
ExecStartPre=-+${hostler} service before-start
ExecStart=${hostler} agent
ExecReload=/bin/sh -c 'kill -HUP $MAINPID'
ExecStop=-+/bin/sh -c '[ "$$(systemctl is-system-running)" != stopping ] || : >${HOST_STOPPING_PATH}'
ExecStopPost=-+${hostler} service after-stop
Restart=always
RestartSec=2
TimeoutStartSec=5min
WatchdogSec=60
# A core dump would hold secrets.
WatchdogSignal=SIGKILL

# Workloads outlive the agent. Their cgroups are beside its own in the slice, so these limits are not theirs.
KillMode=process
OOMPolicy=continue
Slice=${SERVICE_SLICE}
Delegate=yes
MemoryMax=50%
TasksMax=4096
CPUWeight=100

# NoNewPrivileges would break sudo and newuidmap. ProtectSystem, PrivateTmp and their like would keep mounts from the host.

[Install]
WantedBy=multi-user.target
`;
}

export function sudoersText(user: string): string {
  return `${NOTICE} The helper checks its own arguments.
Defaults!${HELPER_PATH} env_reset
${user} ALL=(root) NOPASSWD:NOSETENV: ${HELPER_PATH}
`;
}

export function recordText(service: InstalledService): string {
  return `${JSON.stringify({ format: SERVICE_RECORD.format, ...service })}\n`;
}
