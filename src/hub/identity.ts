// The hub's secret and its keys. They are in the database, so that every hub process is the same hub.
import { createHmac, randomBytes } from "node:crypto";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { isIP } from "node:net";
import { join } from "node:path";
import { runTool } from "../linux/tool.js";
import { pinOf } from "../wire/pin.js";
import { type Database, settingOnce } from "./store/database.js";

/** Hosts that nobody will touch again trust them, so they must outlast the machines. */
const DAYS = "36500";
const NEW_KEY = ["genpkey", "-algorithm", "EC", "-pkeyopt", "ec_paramgen_curve:P-256"];

/** PEM. */
interface Keys {
  authority: string;
  authorityKey: string;
  key: string;
}

export interface Certificate {
  authority: string;
  cert: string;
  key: string;
  pin: string;
}

export class Secret {
  private constructor(private readonly value: string) {}

  static async of(database: Database): Promise<Secret> {
    return new Secret(await settingOnce(database, "secret", async () => randomBytes(32).toString("hex")));
  }

  /** Corrosion's rule, until another machine takes the licence over and the lost one must be shut out. */
  passwordOf(license: string, epoch = 0): string {
    return this.derive(epoch === 0 ? license : `${license}:${epoch}`);
  }

  /** A purpose has a space in it, which no licence has. */
  derive(purpose: string): string {
    return createHmac("sha256", this.value).update(purpose).digest("hex");
  }
}

/** It is issued at each start, for the `names` that the hub then has. Its key, and so its pin, stay. */
export async function ownCertificate(database: Database, directory: string, names: string[]): Promise<Certificate> {
  const cwd = mkdtempSync(join(directory, "keys-"));
  const openssl = (...args: string[]): Promise<string> =>
    runTool(["openssl", ...args], { cwd, purpose: "make the hub's certificate" });
  const put = (files: Record<string, string>): void => {
    for (const [name, text] of Object.entries(files)) writeFileSync(join(cwd, name), text, { mode: 0o600 });
  };
  const makeKeys = async (): Promise<string> => {
    const [authorityKey, key] = await Promise.all([openssl(...NEW_KEY), openssl(...NEW_KEY)]);
    put({ authorityKey });
    const extensions = [
      "basicConstraints=critical,CA:TRUE,pathlen:0",
      "keyUsage=critical,keyCertSign",
      "subjectKeyIdentifier=hash",
    ];
    const authority = await openssl(
      ...["req", "-x509", "-config", "/dev/null", "-key", "authorityKey", "-days", DAYS],
      ...[
        "-subj",
        `/CN=Hostler hub CA ${randomBytes(4).toString("hex")}`,
        ...extensions.flatMap((each) => ["-addext", each]),
      ],
    );
    return JSON.stringify({ authority, authorityKey, key } satisfies Keys);
  };
  try {
    const keys = JSON.parse(await settingOnce(database, "keys", makeKeys)) as Keys;
    const alternatives = [...new Set(names)].map((name) => `${isIP(name) ? "IP" : "DNS"}:${name}`);
    const extensions = `subjectAltName=${alternatives}\nextendedKeyUsage=serverAuth\nauthorityKeyIdentifier=keyid\nbasicConstraints=critical,CA:FALSE\n`;
    put({ ...keys, extensions });
    await openssl("req", "-new", "-config", "/dev/null", "-key", "key", "-subj", "/CN=Hostler hub", "-out", "request");
    await openssl(
      ...["x509", "-req", "-in", "request", "-CA", "authority", "-CAkey", "authorityKey", "-days", DAYS],
      ...["-set_serial", `0x1${randomBytes(15).toString("hex")}`, "-extfile", "extensions", "-out", "cert"],
    );
    const cert = readFileSync(join(cwd, "cert"), "utf8");
    return { authority: keys.authority, cert, key: keys.key, pin: pinOf(cert) };
  } finally {
    rmSync(cwd, { recursive: true, force: true });
  }
}
