import koffi from "koffi";
import { HostlerError } from "../wire/errors.js";

type Call = (...args: unknown[]) => unknown;

/**
 * The library behind the `nft` tool, for the network namespace in which this was made. A change costs no process, and
 * a table with the `owner` flag lasts exactly as long as we do.
 */
export class Nftables {
  readonly #context: unknown;
  readonly #run: Call;
  readonly #output: Call;
  readonly #errors: Call;

  constructor() {
    const library = koffi.load("libnftables.so.1");
    this.#context = library.func("void *nft_ctx_new(uint32_t)")(0);
    library.func("int nft_ctx_buffer_output(void *)")(this.#context);
    library.func("int nft_ctx_buffer_error(void *)")(this.#context);
    this.#run = library.func("int nft_run_cmd_from_buffer(void *, const char *)");
    this.#output = library.func("const char *nft_ctx_get_output_buffer(void *)");
    this.#errors = library.func("const char *nft_ctx_get_error_buffer(void *)");
  }

  /** All of `commands` take effect together, or none does. Returns what they print. */
  run(...commands: string[]): string {
    if (commands.length === 0) return "";
    const failed = this.#run(this.#context, `${commands.join("\n")}\n`) !== 0;
    // Only reading a buffer rewinds it.
    const [output, errors] = [this.#output(this.#context), this.#errors(this.#context)];
    if (!failed) return String(output);
    const said = String(errors)
      .split("\n", 2)
      .map((line) => line.trim().slice(0, 200));
    throw new HostlerError("internal_error", `nftables refused a rule (${said.join(" in: ")}); run "hostler doctor"`);
  }
}

/** The command that adds `items` to a set or map, or deletes them. For no items there is none. */
export function elements(verb: "add" | "delete", set: string, items: readonly string[]): string[] {
  return items.length === 0 ? [] : [`${verb} element ${set} { ${items.join(", ")} }`];
}
