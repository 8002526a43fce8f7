import { TUNNEL_TOKEN_FILE } from "../wire/tunnel.js";

/** The port is all that a caller can put into it. systemd reads the token as root, and hands it on in the environment. */
export function tunnelUnit(program: string, metricsPort: number): string {
  return `# Written by Hostler, which undoes changes. Put yours in a drop-in.
[Unit]
Description=Cloudflare Tunnel for Hostler
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

[Service]
Type=exec
EnvironmentFile=${TUNNEL_TOKEN_FILE}
ExecStart=${program} tunnel --no-autoupdate --metrics 127.0.0.1:${metricsPort} run
Restart=always
RestartSec=5
TimeoutStopSec=40
DynamicUser=yes
CapabilityBoundingSet=
NoNewPrivileges=yes
PrivateDevices=yes
ProtectHome=yes
ProtectClock=yes
ProtectControlGroups=yes
ProtectHostname=yes
ProtectKernelLogs=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes
ProtectProc=invisible
RestrictAddressFamilies=AF_INET AF_INET6 AF_UNIX AF_NETLINK
RestrictNamespaces=yes
RestrictRealtime=yes
LockPersonality=yes
SystemCallArchitectures=native
SystemCallFilter=@system-service
SystemCallErrorNumber=EPERM
MemoryMax=1G
TasksMax=512

[Install]
WantedBy=multi-user.target
`;
}
