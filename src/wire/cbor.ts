import { type DecodeOptions, decode, type EncodeOptions, encode, Token, Tokenizer, Type } from "cborg";
import { HostlerError, messageOf } from "./errors.js";
import { limits } from "./limits.js";

/** Stands in for every float, so that no integer schema takes one. Real peers refuse them too. */
const FLOAT = Symbol("float");
/** One byte of CBOR can cost fifty as an object. The longest listing that fits in a frame stays below these. */
const MOST_CONTAINERS = 100_000;
const MOST_ITEMS = 1_000_000;
const BYTE_STRING = 0x40;

const decodeOptions: DecodeOptions = {
  allowBigInt: true,
  allowIndefinite: true,
  allowUndefined: true,
  coerceUndefinedToNull: true,
  // Tag 64 marks a Uint8Array, as some JavaScript encoders write it.
  tags: { 64: (content: () => unknown) => content() },
};
const encodeOptions: EncodeOptions = { mapSorter: () => 0, ignoreUndefinedProperties: true };

/** Bounds the shape of what a peer sends, and reads byte strings without copying them. */
class GuardedTokenizer extends Tokenizer {
  /** How many items each open array, map or tag still awaits. */
  readonly #open: number[] = [];
  #containers = 0;
  #items = 0;

  override next(): Token {
    const token = this.#byteString() ?? super.next();
    this.#track(token);
    return token.type === Type.float ? new Token(Type.float, FLOAT, token.encodedLength) : token;
  }

  #byteString(): Token | undefined {
    const minor = (this.data[this._pos] ?? 0) - BYTE_STRING;
    if (minor !== 25 && minor !== 26) return undefined;
    const view = new DataView(this.data.buffer, this.data.byteOffset + this._pos, this.data.length - this._pos);
    const start = this._pos + (minor === 25 ? 3 : 5);
    const end = start + (minor === 25 ? view.getUint16(1) : view.getUint32(1));
    if (end > this.data.length) throw new RangeError("a byte string runs past the end");
    this._pos = end;
    return new Token(Type.bytes, this.data.subarray(start, end));
  }

  #track({ type, value }: Token): void {
    const open = this.#open;
    if (++this.#items > MOST_ITEMS) throw new RangeError(`more than ${MOST_ITEMS} items`);
    if (type === Type.break) open.pop();
    else if (open.length > 0) open.push((open.pop() ?? 0) - 1);
    if (!type.terminal) {
      open.push(type === Type.tag ? 1 : Number(value) * (type === Type.map ? 2 : 1));
      if (open.length > limits.nestingDepth) throw new RangeError(`nested deeper than ${limits.nestingDepth} levels`);
      if (++this.#containers > MOST_CONTAINERS) throw new RangeError(`more than ${MOST_CONTAINERS} arrays and maps`);
    }
    while (open.at(-1) === 0) open.pop();
  }
}

/** Byte strings in the result may share memory with `bytes`. */
export function decodeCbor(bytes: Uint8Array): unknown {
  const plain = new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length);
  try {
    return decode(plain, { ...decodeOptions, tokenizer: new GuardedTokenizer(plain, decodeOptions) });
  } catch (cause) {
    throw new HostlerError("invalid_request", `not valid CBOR: ${messageOf(cause)}`, { cause });
  }
}

export function encodeCbor(value: unknown): Uint8Array {
  return encode(value, encodeOptions);
}

/** What precedes the content of a byte string of `length` bytes. */
export function byteStringHead(length: number): Uint8Array {
  if (length < 24) return Uint8Array.of(BYTE_STRING + length);
  if (length <= 0xff) return Uint8Array.of(BYTE_STRING + 24, length);
  if (length <= 0xffff) return Uint8Array.of(BYTE_STRING + 25, length >>> 8, length);
  return Uint8Array.of(BYTE_STRING + 26, length >>> 24, length >>> 16, length >>> 8, length);
}
