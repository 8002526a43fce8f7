/** Knocks at once, and then once in each period for as long as there is a reason to. */
export class Knocker {
  #timer: NodeJS.Timeout | undefined;
  #again = false;

  constructor(
    private readonly periodMs: number,
    private readonly isHolding: () => boolean,
    private readonly knock: () => void,
  ) {}

  arrived(): void {
    if (this.#timer) this.#again = true;
    else this.#knock();
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  #knock(): void {
    this.#again = false;
    this.#timer = setTimeout(() => (this.isHolding() || this.#again ? this.#knock() : this.stop()), this.periodMs);
    this.knock();
  }
}
