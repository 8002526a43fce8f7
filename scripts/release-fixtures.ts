// An HTTPS origin on loopback, with releases that are this build under other versions. For the tests and the benchmark.
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { cpSync, existsSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import type { ServerResponse } from "node:http";
import { createServer, type Server } from "node:https";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { basename, join, resolve } from "node:path";
import { generateKeyPair, openSecretKey, type SecretKey } from "../src/wire/minisign-secret.js";
import { writeRelease } from "./release-archive.js";

export const INSTALLED: string = JSON.parse(readFileSync("package.json", "utf8")).version;

/** These releases carry no packages. Node finds ours in a folder above their home. */
export function lendPackages(above: string): void {
  symlinkSync(resolve("node_modules"), join(above, "node_modules"));
}

export class ReleaseOrigin implements Disposable {
  readonly folder = mkdtempSync(join(tmpdir(), "hostler-origin-"));
  /** Answers in place of the folder's files, by name. */
  readonly routes = new Map<string, (response: ServerResponse) => void>();
  readonly publicKey: string;
  readonly secretKey: SecretKey;
  readonly #certificate = join(this.folder, "tls.pem");
  readonly #server: Server;

  constructor() {
    const pair = generateKeyPair(undefined);
    this.publicKey = pair.publicKey.trimEnd().split("\n").at(-1) ?? "";
    this.secretKey = openSecretKey(pair.secretKey, undefined);
    const request = "req -x509 -newkey ed25519 -nodes -subj /CN=releases -addext subjectAltName=IP:127.0.0.1 -keyout -";
    const key = execFileSync("openssl", [...request.split(" "), "-out", this.#certificate], { stdio: "pipe" });
    this.#server = createServer({ key, cert: readFileSync(this.#certificate) }, ({ url = "" }, response) => {
      const name = basename(url);
      const [route, file] = [this.routes.get(name), join(this.folder, name)];
      if (route) route(response);
      else if (existsSync(file)) response.end(readFileSync(file));
      else response.writeHead(404).end();
    });
  }

  async listen(): Promise<this> {
    await once(this.#server.listen(0, "127.0.0.1"), "listening");
    return this;
  }

  get origin(): string {
    return `https://127.0.0.1:${(this.#server.address() as AddressInfo).port}`;
  }

  /** For [update]. */
  get settings(): Record<string, string> {
    return { key: this.publicKey, origin: this.origin, ca_file: this.#certificate };
  }

  /** Returns its URL. `edit` is given the text of the agent's bundle. */
  publish(version: string, edit = (agent: string): string => agent): string {
    const tree = mkdtempSync(join(this.folder, "tree-"));
    cpSync("dist", join(tree, "dist"), { recursive: true, filter: (path) => !/types|sdk\.js/.test(path) });
    const agent = readFileSync("dist/agent.cjs", "utf8").replaceAll(`"${INSTALLED}"`, `"${version}"`);
    writeFileSync(join(tree, "dist/agent.cjs"), edit(agent));
    writeFileSync(join(tree, "package.json"), JSON.stringify({ version }));
    writeRelease(join(this.folder, version), tree, ["package.json", "dist"], this.secretKey);
    rmSync(tree, { recursive: true });
    return `${this.origin}/${version}`;
  }

  [Symbol.dispose](): void {
    this.#server.close().closeAllConnections();
    rmSync(this.folder, { recursive: true, force: true });
  }
}
