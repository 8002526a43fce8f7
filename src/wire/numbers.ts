export function optionalBigInt(value: number | undefined): bigint | undefined {
  return value === undefined ? undefined : BigInt(Math.floor(value));
}
