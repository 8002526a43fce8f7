import { StringDecoder } from "node:string_decoder";

export const MOST_LINE_CHARACTERS = 2000;
const HIDDEN = "[hidden]";
// biome-ignore lint/suspicious/noControlCharactersInRegex: these are what is to be removed
const CONTROLS = /\x1b\[[0-?]*[ -/]*[@-~]?|\x1b\][^\x07\x1b]*(?:\x07|\x1b\\)?|[\x00-\x08\x0b-\x1f\x7f-\x9f]/g;

export function hide(text: string, secret: string | undefined): string {
  return secret ? text.replaceAll(secret, HIDDEN) : text;
}

/** Turns output that was meant for a terminal into plain lines of bounded length. Blank ones are left out. */
export class Lines {
  readonly #decoder = new StringDecoder();
  #held = "";

  constructor(
    private readonly emit: (line: string) => void,
    private readonly secret = "",
  ) {}

  write(chunk: Buffer): void {
    // Progress is redrawn after a bare CR.
    const [first = "", ...others] = this.#decoder.write(chunk).split(/[\r\n]/);
    this.#hold(first);
    for (const piece of others) {
      this.flush();
      this.#hold(piece);
    }
  }

  flush(): void {
    let line = this.#held.replace(CONTROLS, "");
    // Half a secret would no longer be recognised, and so not hidden.
    if (this.#held.length === MOST_LINE_CHARACTERS) line = withoutStartOf(this.secret, line);
    this.#held = "";
    if (line.trim()) this.emit(line.trim());
  }

  #hold(piece: string): void {
    this.#held += piece.slice(0, MOST_LINE_CHARACTERS - this.#held.length);
  }
}

function withoutStartOf(secret: string, line: string): string {
  if (line.endsWith(secret)) return line;
  for (let length = secret.length - 1; length > 0; length--) {
    if (line.endsWith(secret.slice(0, length))) return line.slice(0, -length);
  }
  return line;
}
