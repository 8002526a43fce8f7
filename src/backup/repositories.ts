import { join, resolve } from "node:path";
import type { Repositories } from "../core/data/archive.js";
import type { UserNamespace } from "../linux/user-namespace.js";
import type { Place, TargetSpec } from "../storage/targets/target.js";
import { HostlerError } from "../wire/errors.js";
import { openEscrow, sealEscrow } from "./keys/hub-escrow.js";
import { Keyring } from "./keys/keyring.js";
import { readRecoveryCode } from "./keys/recovery-code.js";
import { Opener, type Site } from "./opener.js";
import { ResticRepository, type Shared } from "./repository.js";
import { FolderStore } from "./stores/folder.js";
import { S3Store } from "./stores/s3.js";
import { SftpStore } from "./stores/sftp.js";
import { Turns } from "./turns.js";
import { Unfinished } from "./unfinished.js";
import { type Patience, Workshop } from "./workshop.js";

const PATIENCE: Patience = { answerMs: 60_000, stallMs: 300_000 };

export interface ResticOptions {
  /** For keys, restic's cache and known hosts. */
  directory: string;
  ids: UserNamespace;
  patience?: Partial<Patience>;
}

export class ResticRepositories implements Repositories {
  readonly #workshop: Workshop;
  readonly #keyring: Keyring;
  readonly #unfinished: Unfinished;
  readonly #targets = new Map<string, Shared>();

  constructor({ directory, ids, patience }: ResticOptions) {
    this.#workshop = new Workshop(resolve(directory), ids, { ...PATIENCE, ...patience });
    this.#keyring = new Keyring(join(directory, "keys.json"));
    this.#unfinished = new Unfinished(join(directory, "unfinished.json"));
  }

  get hasUnshownCode(): boolean {
    return this.#keyring.hasUnshownCode;
  }

  open(target: string, place: Place): ResticRepository {
    return new ResticRepository(this.#site(target, place), this.#shared(target));
  }

  async recover(target: string, place: Place, recoveryCode: string, signal: AbortSignal): Promise<void> {
    await this.#shared(target).opener.recover(this.#site(target, place).store, readRecoveryCode(recoveryCode), signal);
  }

  async takeRecoveryCode(renew: boolean): Promise<string> {
    return this.#keyring.takeCode(renew);
  }

  /** Checks an SFTP or S3 target and its credentials, with one request that writes nothing. */
  async reach(spec: TargetSpec, signal: AbortSignal): Promise<void> {
    if (spec.type !== "sftp" && spec.type !== "s3") return;
    await this.#site(spec.id, { is: spec.type, spec }).store.get("config", signal);
  }

  /** For an owner who wants to use plain restic. */
  passwordOf(target: string, place: Place, signal: AbortSignal): Promise<string> {
    return this.open(target, place).password(signal);
  }

  escrow(contents: string): { keys: string; text: string } | undefined {
    const [first, ...others] = this.#keyring.keys;
    const keys = JSON.stringify([first, ...others].map((key) => key?.escrow));
    return first && { keys, text: sealEscrow([first, ...others], contents) };
  }

  openEscrow(text: string, recoveryCode: string): string {
    const { keys, contents } = openEscrow(text, readRecoveryCode(recoveryCode));
    for (const key of keys) this.#keyring.add(key);
    return contents;
  }

  #site(target: string, place: Place): Site {
    const { answerMs } = this.#workshop.patience;
    if (place.is === "folder") return { store: new FolderStore(target, place, answerMs), remote: undefined };
    if (place.is === "pbs")
      throw new HostlerError("unsupported", `the storage "${target}" is pbs, which only Proxmox can write to`);
    const store = place.is === "s3" ? new S3Store(place.spec, answerMs) : new SftpStore(place.spec, this.#workshop);
    return { store, remote: JSON.stringify(place.spec) };
  }

  #shared(target: string): Shared {
    const shared = this.#targets.get(target) ?? {
      target,
      turns: new Turns(),
      opener: new Opener(target, this.#keyring, this.#workshop),
      unfinished: this.#unfinished,
      workshop: this.#workshop,
    };
    this.#targets.set(target, shared);
    return shared;
  }
}
