import { it } from "vitest";

/** The long run adds the cases that cost emulated boots by the minute. CI leaves them out, to keep to a quarter of an hour. */
export const LONG = Boolean(process.env.HOSTLER_TEST_LONG);

export const itInLongRun = LONG ? it : () => {};
