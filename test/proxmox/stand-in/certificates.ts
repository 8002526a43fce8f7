import { execFileSync } from "node:child_process";
import { X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";

/** A cluster's own CA, and a certificate of it for 127.0.0.1 alone. */
export function makeCertificates(folder: string) {
  const issue = (name: string, ...extra: string[]) => {
    const key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", `${name}.key`];
    const args = ["req", "-x509", ...key, "-subj", `/CN=${name}`, "-out", `${name}.pem`, ...extra];
    execFileSync("openssl", args, { cwd: folder, stdio: "pipe" });
  };
  issue("ca");
  issue("node", "-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "subjectAltName=IP:127.0.0.1");
  const [cert, key] = [readFileSync(join(folder, "node.pem")), readFileSync(join(folder, "node.key"))];
  return { cert, key, caFile: join(folder, "ca.pem"), fingerprint: new X509Certificate(cert).fingerprint256 };
}
