import { createHash } from "node:crypto";

/** One actor's choices. They follow from the seed and its name, whatever the others draw. */
export class Dice {
  #draws = 0;

  constructor(private readonly seed: string) {}

  for(name: string): Dice {
    return new Dice(`${this.seed}/${name}`);
  }

  between(least: number, most: number): number {
    const fraction =
      createHash("sha256")
        .update(`${this.seed}#${this.#draws++}`)
        .digest()
        .readUInt32LE() /
      2 ** 32;
    return least + fraction * (most - least);
  }

  whole(least: number, most: number): number {
    return Math.floor(this.between(least, most + 1));
  }

  chance(probability: number): boolean {
    return this.between(0, 1) < probability;
  }

  oneOf<T>(items: readonly T[]): T | undefined {
    return items[this.whole(0, items.length - 1)];
  }

  weighted<Name extends string>(weights: Record<Name, number>): Name {
    const entries = Object.entries(weights) as [Name, number][];
    let left = this.between(
      0,
      entries.reduce((sum, [, weight]) => sum + weight, 0),
    );
    for (const [name, weight] of entries) {
      left -= weight;
      if (left < 0) return name;
    }
    throw new RangeError("no weight is above zero");
  }
}
