import { isIP } from "node:net";
import { join } from "node:path";
import { RecordFile } from "../../linux/durable.js";
import { runTool } from "../../linux/tool.js";
import { HostlerError } from "../../wire/errors.js";

/** Guests pin it and nothing renews it, so it must outlast the machine. */
const DAYS = 36_500;
/** By which a compose stack may know the host. */
const OTHER_NAMES = ["localhost", "host.docker.internal"];

/** PEM. */
export interface Credentials {
  key: string;
  cert: string;
}

/** Each address has its own, so that a new subnet or `listen` does not undo what other guests trust. */
export async function credentialsFor(host: string, directory: string): Promise<Credentials> {
  const file = new RecordFile<Credentials>(join(directory, `tls-${host}.json`), 1);
  const kept = file.read();
  if (kept) return kept;
  const made = await selfSigned([host, ...OTHER_NAMES]);
  file.write(made, true);
  return made;
}

async function selfSigned(hosts: string[]): Promise<Credentials> {
  const names = [...new Set(hosts)].map((host) => `${isIP(host) ? "IP" : "DNS"}:${host}`);
  const extensions = [`subjectAltName=${names}`, "extendedKeyUsage=serverAuth", "basicConstraints=critical,CA:FALSE"];
  const printed = await runTool(
    [
      // The system's settings would make it an authority, whose key could vouch for any site to a guest that trusts it.
      ...[
        "openssl",
        "req",
        "-x509",
        "-config",
        "/dev/null",
        "-days",
        `${DAYS}`,
        "-subj",
        `/CN=Hostler ${hosts[0]}`.slice(0, 64),
      ],
      ...["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", "-"],
      ...extensions.flatMap((extension) => ["-addext", extension]),
    ],
    { purpose: "make the certificate of the guests' API" },
  );
  const [key, cert] = ["PRIVATE KEY", "CERTIFICATE"].map(
    (label) => new RegExp(`-----BEGIN ${label}-----[^-]+-----END ${label}-----\n`).exec(printed)?.[0],
  );
  if (key && cert) return { key, cert };
  throw new HostlerError(
    "missing_dependency",
    "openssl printed no key and certificate; install OpenSSL 1.1.1 or later",
  );
}
