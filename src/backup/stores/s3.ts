import { createHash } from "node:crypto";
import { once } from "node:events";
import { writeFile } from "node:fs/promises";
import { request as httpRequest, type IncomingMessage } from "node:http";
import { request as httpsRequest } from "node:https";
import { basename, join } from "node:path";
import { AwsV4Signer } from "aws4fetch";
import type { TargetSpec } from "../../storage/targets/target.js";
import { Gatherer } from "../../wire/bytes.js";
import { abortError, abortingAt } from "../../wire/deadline.js";
import { errnoOf, HostlerError, messageOf } from "../../wire/errors.js";
import { type Access, LARGEST_FILE_BYTES, misdeclared, REPOSITORY, type Store, unescaped, unusable } from "./store.js";

interface Answer {
  status: number;
  body: Buffer;
}

interface Request {
  method: "GET" | "PUT" | "DELETE";
  url: string;
  body?: Buffer;
}

export class S3Store implements Store {
  readonly address: string;

  constructor(
    private readonly spec: TargetSpec,
    private readonly answerMs: number,
  ) {
    this.address = `${spec.durableId.replace(/\/+$/, "")}/${REPOSITORY}`;
  }

  get(name: string, signal: AbortSignal): Promise<Buffer | undefined> {
    return this.#ask({ method: "GET", url: this.#url(name) }, signal);
  }

  async put(name: string, body: Buffer, signal: AbortSignal): Promise<void> {
    await this.#ask({ method: "PUT", url: this.#url(name), body }, signal);
  }

  async list(folder: string, signal: AbortSignal): Promise<string[]> {
    const { bucket, prefix } = this.#parse();
    const url = `${bucket}/?list-type=2&prefix=${encodeURIComponent(`${prefix}/${folder}/`)}`;
    return elements((await this.#ask({ method: "GET", url }, signal)) ?? "", "Key").map((key) => basename(key));
  }

  async remove(name: string, signal: AbortSignal): Promise<void> {
    await this.#ask({ method: "DELETE", url: this.#url(name) }, signal);
  }

  async access(scratch: string): Promise<Access> {
    const { caCertificate, region } = this.spec;
    const { accessKeyId, secretAccessKey } = this.#keys();
    if (caCertificate) await writeFile(join(scratch, "ca.pem"), caCertificate.trim());
    const env = { AWS_ACCESS_KEY_ID: accessKeyId, AWS_SECRET_ACCESS_KEY: secretAccessKey };
    return {
      location: `s3:${this.#url("")}`,
      options: caCertificate ? ["--cacert=ca.pem"] : [],
      env: region ? { ...env, AWS_DEFAULT_REGION: region } : env,
    };
  }

  #parse(): { bucket: string; prefix: string } {
    const form = /^(https?:\/\/[^/@?#\\\s]+\/\w[\w.-]*)(?:\/(.*))?$/i;
    const [, bucket = "", written = ""] = form.exec(this.spec.durableId) ?? [];
    const parts = unescaped(written).split("/").filter(Boolean);
    if (!URL.canParse(bucket) || parts.some((part) => /^\.\.?$|\p{Cc}/u.test(part))) {
      throw misdeclared(this.spec.id, "needs an address of the form https://host/bucket/prefix");
    }
    return { bucket: new URL(bucket).href, prefix: [...parts, REPOSITORY].join("/") };
  }

  #url(name: string): string {
    const { bucket, prefix } = this.#parse();
    return `${bucket}/${join(prefix, name).split("/").map(encodeURIComponent).join("/")}`;
  }

  /** Without them restic would go looking for credentials, as far as a cloud's metadata service. */
  #keys(): { accessKeyId: string; secretAccessKey: string } {
    const { accessKeyId = "", secretAccessKey = "" } = this.spec.credentials;
    const keys = { accessKeyId: accessKeyId.trim(), secretAccessKey: secretAccessKey.trim() };
    if (Object.values(keys).every((key) => /^[ -~]+$/.test(key))) return keys;
    throw misdeclared(this.spec.id, "needs an access key id and a secret access key, each one line of ASCII");
  }

  /** Undefined if there is no such object. */
  async #ask(request: Request, signal: AbortSignal): Promise<Buffer | undefined> {
    const { id, region } = this.spec;
    let answer = await this.#send(request, region, signal);
    // A server that wants the signature of another region names it.
    const [wanted = ""] = answer.status === 400 ? elements(answer.body, "Region") : [];
    if (!region && /^[\w-]+$/.test(wanted)) answer = await this.#send(request, wanted, signal);
    if (answer.status < 300) return answer.body;
    // Only the code is quoted, since the rest may repeat the credentials.
    const code = /^\w{1,64}$/.exec(elements(answer.body, "Code")[0] ?? "")?.[0] ?? `status ${answer.status}`;
    if (code === "NoSuchKey") return undefined;
    if (code === "NoSuchBucket") throw new HostlerError("not_found", `the bucket of "${id}" does not exist; make it`);
    if (answer.status !== 403) throw unusable(id, `${this.address} answered ${code}; check its address and region`);
    const wayOut = "check the access keys, their rights to the bucket, and this machine's clock";
    throw new HostlerError("forbidden", `the server of "${id}" refused us (${code}); ${wayOut}`);
  }

  async #send({ method, url, body }: Request, region: string | undefined, outer: AbortSignal): Promise<Answer> {
    const { id, caCertificate } = this.spec;
    const digest = (kind: string): Buffer =>
      createHash(kind)
        .update(body ?? "")
        .digest();
    const headers: Record<string, string> = { "x-amz-content-sha256": digest("sha256").toString("hex") };
    // A bucket with object locks demands it.
    if (body) headers["content-md5"] = digest("md5").toString("base64");
    const signed = await new AwsV4Signer({ method, url, headers, service: "s3", region, ...this.#keys() }).sign();
    // Not fetch, which has no way to name an authority.
    const start = signed.url.protocol === "https:" ? httpsRequest : httpRequest;
    return abortingAt({ ms: this.answerMs, waitingFor: `the storage "${id}"`, signal: outer }, async (signal) => {
      const options = { method, headers: Object.fromEntries(signed.headers), ca: caCertificate?.trim(), signal };
      try {
        const request = start(signed.url, { ...options, agent: false }).on("error", () => {});
        const [response] = (await once(request.end(body), "response")) as [IncomingMessage];
        const whole = new Gatherer();
        for await (const chunk of response) {
          whole.add(chunk);
          if (whole.length > LARGEST_FILE_BYTES) break;
        }
        return { status: response.statusCode ?? 500, body: whole.bytes };
      } catch (error) {
        if (signal.aborted) throw abortError(signal);
        const isTrust = /CERT|SIGNATURE/.test(errnoOf(error) ?? "");
        const wayOut = isTrust ? "give the storage the certificate of its authority" : `check ${this.address}`;
        throw unusable(id, `${messageOf(error) || errnoOf(error)}; ${wayOut}`);
      }
    });
  }
}

function elements(xml: Buffer | string, name: string): string[] {
  return [...xml.toString().matchAll(new RegExp(`<${name}>([^<]*)</${name}>`, "g"))].map(([, text = ""]) => text);
}
