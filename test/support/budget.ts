import { MemoryBudget } from "../../src/wire/budget.js";
import { limits } from "../../src/wire/limits.js";

export function testBudget(options = {}) {
  return new MemoryBudget({
    bytes: limits.bufferBytes,
    owner: "the test",
    setting: "its bytes",
    collectGarbage: () => {},
    refused: () => {},
    ...options,
  });
}
