// The types of a connection, and of what an agent says about itself.

export interface ConnectionOptions {
  /** The local agent's home. The default is `HOSTLER_HOME`, or the usual place for this user. */
  home?: string;
  /** Whether to start a local agent when none runs. True by default. */
  autoStart?: boolean;
  /** A hub, or an agent's TCP listener, instead. The default is `HOSTLER_URL`. */
  url?: string;
  /** The default is `HOSTLER_TOKEN`. */
  token?: string;
  /** At a hub: the one host to work with, by its id or name. The default is `HOSTLER_HOST`. */
  host?: string;
  /** PEM text for an https URL: the CA to trust, and a client certificate in place of a token. */
  tls?: { ca?: string; cert?: string; key?: string };
}

export interface HostEvent {
  /** From a hub: the id of the host. */
  host?: string;
  type: string;
  subject: string;
  at: Date;
  detail: string;
}

export interface AgentInfo {
  version: string;
  commit: string;
  builtAt: string;
  pid: number;
  drivers: string[];
  warmSandboxes: number;
  /** HOST:PORT of its TCP listener, or empty. */
  listen: string;
}
