import { formatBytes } from "../../wire/limits.js";

/** Keeps the start and the end of an output of any length, which is where a command says what it does and how it ended. */
export class Clip {
  #head: Buffer = Buffer.alloc(0);
  #tail: Buffer = Buffer.alloc(0);
  #total = 0;

  constructor(private readonly mostBytes: number) {}

  add(data: Uint8Array): void {
    const half = this.mostBytes / 2;
    const room = half - this.#head.length;
    this.#total += data.length;
    if (room > 0) this.#head = Buffer.concat([this.#head, data.subarray(0, room)]);
    this.#tail = Buffer.concat([this.#tail, data.subarray(room).subarray(-half)]).subarray(-half);
  }

  get text(): string {
    const cut = this.#total - this.#head.length - this.#tail.length;
    if (cut === 0) return Buffer.concat([this.#head, this.#tail]).toString();
    const note = `[output cut: ${formatBytes(cut)} of ${formatBytes(this.#total)} are left out here; send it to a file, and read that in parts]`;
    // The cuts may fall inside a character.
    return `${this.#head.toString().replace(/\ufffd$/, "")}\n${note}\n${this.#tail.toString().replace(/^\ufffd{1,3}/, "")}`;
  }
}
