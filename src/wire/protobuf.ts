import { type DescMessage, ScalarType } from "@bufbuild/protobuf";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { HostlerError, hasCode, messageOf } from "./errors.js";
import { costOfValues } from "./json.js";
import { KiB, limits } from "./limits.js";

/** What is needed of a field, or of one half of a map's entry. One with neither a scalar nor a message is an enum. */
interface Slot {
  fieldKind?: string;
  mapKey?: ScalarType;
  scalar?: ScalarType | undefined;
  message?: DescMessage | undefined;
}

const WIRE_TYPES: Partial<Record<ScalarType, WireType>> = {
  [ScalarType.STRING]: WireType.LengthDelimited,
  [ScalarType.BYTES]: WireType.LengthDelimited,
  [ScalarType.DOUBLE]: WireType.Bit64,
  [ScalarType.FIXED64]: WireType.Bit64,
  [ScalarType.SFIXED64]: WireType.Bit64,
  [ScalarType.FLOAT]: WireType.Bit32,
  [ScalarType.FIXED32]: WireType.Bit32,
  [ScalarType.SFIXED32]: WireType.Bit32,
};

const WORTH_COUNTING_BYTES = 16 * KiB;

/** Checks a request as `requireBoundedMessage` does, and says how much more than its bytes it will take once decoded. */
export function decodingCost(schema: DescMessage, bytes: Uint8Array): number {
  return bytes.length < WORTH_COUNTING_BYTES ? 0 : costOfValues(countValues(schema, bytes, limits.messageValues));
}

/**
 * Comes before the decoder, to which one byte can cost fifty. The decoder reads a field as its schema says, whatever
 * its tag says, so where the two differ this count would not hold, and the message is refused.
 */
export function requireBoundedMessage(
  schema: DescMessage,
  bytes: Uint8Array,
  most: number = limits.messageValues,
): void {
  if (bytes.length > most) countValues(schema, bytes, most);
}

function countValues(schema: DescMessage, bytes: Uint8Array, most: number): number {
  let values = 0;
  const spend = (count: number): void => {
    values += count;
    if (values > most) throw new HostlerError("limit_exceeded", `a ${schema.name} holds more than ${most} values`);
  };
  const walk = (reader: BinaryReader, slotOf: (number: number) => Slot | undefined): void => {
    while (reader.pos < reader.len) {
      const [number, wireType] = reader.tag();
      const slot = slotOf(number);
      const isPacked =
        slot?.fieldKind === "list" && wireType === WireType.LengthDelimited && wireType !== wireTypeOf(slot);
      spend(1);
      if (isPacked) spend(reader.bytes().length);
      else if (slot && wireType !== wireTypeOf(slot)) throw new RangeError(`field ${number} has the wrong wire type`);
      else if (slot?.fieldKind === "map") walk(new BinaryReader(reader.bytes()), halvesOf(slot));
      else if (slot?.message) walk(new BinaryReader(reader.bytes()), fieldsOf(slot.message));
      else reader.skip(wireType, number);
    }
  };
  try {
    walk(new BinaryReader(bytes), fieldsOf(schema));
    return values;
  } catch (cause) {
    if (hasCode(cause, "limit_exceeded")) throw cause;
    throw new HostlerError("invalid_request", `not a ${schema.typeName}: ${messageOf(cause)}`, { cause });
  }
}

function wireTypeOf({ fieldKind, message, scalar }: Slot): WireType {
  if (message || fieldKind === "map") return WireType.LengthDelimited;
  return (scalar && WIRE_TYPES[scalar]) ?? WireType.Varint;
}

function fieldsOf({ fields }: DescMessage): (number: number) => Slot | undefined {
  return (number) => fields.find((field) => field.number === number);
}

function halvesOf({ mapKey, scalar, message }: Slot): (number: number) => Slot {
  return (number) => {
    if (number > 2) throw new RangeError(`a map's entry has no field ${number}`);
    return number === 1 ? { scalar: mapKey } : { scalar, message };
  };
}
