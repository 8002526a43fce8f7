export interface Address {
  host: string;
  port: number;
}

/** `HOST:PORT`. Without a host it is `otherwise`: by default, every address of the machine. */
export function parseAddress(text: string, otherwise = "0.0.0.0"): Address | undefined {
  const [, bracketed, plain, number] = /^(?:\[(.+)\]|([^:]*)):(\d{1,5})$/.exec(text) ?? [];
  return number && Number(number) <= 0xffff
    ? { host: bracketed ?? (plain || otherwise), port: Number(number) }
    : undefined;
}

export function formatAddress({ host, port }: Address): string {
  return `${host.includes(":") ? `[${host}]` : host}:${port}`;
}

/** Where this machine reaches a listener of its own. */
export function reachableAt(host: string): string {
  return ["0.0.0.0", "::"].includes(host) ? "127.0.0.1" : host;
}

export function isLoopback(host: string | undefined): boolean {
  return /^(localhost|.+\.localhost|(::ffff:)?127(\.\d+){3}|\[?::1\]?)$/.test(host ?? "");
}
