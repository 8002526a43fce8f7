import { randomInt } from "node:crypto";
import { HostlerError } from "../../wire/errors.js";

/** Crockford's base32. */
const ALPHABET = "0123456789ABCDEFGHJKMNPQRSTVWXYZ";
/** 135 random bits, and a check character. */
const LENGTH = 28;

/** Horner's rule in GF(32), which notices any one wrong character and any two swapped neighbours. */
function checksum(digits: number[]): number {
  return digits.reduce((sum, digit) => (sum << 1) ^ (sum & 0b10000 ? 0b100101 : 0) ^ digit, 0);
}

function spell(digits: number[]): string {
  return digits.map((digit, at) => (at > 0 && at % 4 === 0 ? "-" : "") + ALPHABET[digit]).join("");
}

export function newRecoveryCode(): string {
  const digits = Array.from({ length: LENGTH - 1 }, () => randomInt(ALPHABET.length));
  return spell([...digits, checksum([...digits, 0])]);
}

/** The code as it was printed, from what somebody typed or pasted. The error never quotes it. */
export function readRecoveryCode(typed: string): string {
  const plain = typed.toUpperCase().replace(/[\s\p{Pd}]/gu, "");
  const digits = [...plain.replaceAll("O", "0").replace(/[IL]/g, "1")].map((letter) => ALPHABET.indexOf(letter));
  if (digits.length !== LENGTH) throw typo(`it has ${digits.length} characters and should have ${LENGTH}`);
  if (digits.includes(-1)) throw typo(`character ${digits.indexOf(-1) + 1} is not one that codes have`);
  if (checksum(digits) !== 0) throw typo("its check character does not fit the rest");
  return spell(digits);
}

function typo(what: string): HostlerError {
  return new HostlerError("invalid_request", `there is a typo in the recovery code: ${what}; type it again`);
}
