// Writes down what callers were answered, one character to an answer.

const REFUSALS = [
  ["O", /needs remote_access = "operate"/, 'needs remote_access = "operate"'],
  ["F", /needs remote_access = "full"/, 'needs remote_access = "full"'],
  ["W", /only for callers on/, "is only for the owner"],
  ["S", /operator's signature/, "needs a signature, or is held for one"],
  ["C", /confirm it with/, "needs the owner to confirm"],
  ["I", /is an instance, not a sandbox/, "is only for sandboxes"],
  ["H", /belongs to the instance/, "is about what an instance uses"],
  ["R", /needs the role/, "needs a higher role"],
];
const NOT_FOUND = /there is no (sandbox|instance)|has no host/;

const LEGEND = [
  ". done",
  "~ allowed, and then failed for another reason",
  "- no such workload or host, for this caller",
  "? not tried",
  ...REFUSALS.map(([letter, , meaning]) => `${letter} ${meaning}`),
  "X refused for another reason",
];

export class Answers {
  #rows = new Map();
  #texts = new Set();

  constructor(columns) {
    this.columns = columns;
  }

  /** `failure` has a message, and a code if the door gives one. */
  letterFor(failure) {
    if (!failure) return ".";
    const { code, message } = failure;
    if (["internal_error", "agent_unreachable", "timeout"].includes(code)) throw failure;
    const letter = REFUSALS.find(([, pattern]) => pattern.test(message))?.[0] ?? (code === "forbidden" && "X");
    if (!letter) return NOT_FOUND.test(message) ? "-" : "~";
    const general = message
      .replace(/"(own-\w+|owners|guest|server|absent)"/g, "ID")
      .replace(/ (guest|server|absent)"/, ' ID"')
      .replace(/(host has) "\w+"|(token has) \w+/, "$1$2 LESS")
      .replace(/^[A-Z]\w+( needs the role)/, "RPC$1");
    this.#texts.add(`${letter} ${general}`);
    return letter;
  }

  add(row, column, letter) {
    const cells = this.#rows.get(row) ?? {};
    this.#rows.set(row, { ...cells, [column]: (cells[column] ?? "") + letter });
  }

  print(introduction) {
    const line = (name, cell) =>
      [name.padEnd(36), ...this.columns.map((column) => cell(column).padEnd(8))].join("").trimEnd();
    return [
      introduction,
      "",
      ...LEGEND,
      "",
      ...[0, 1].map((part) => line("", (column) => column.split("/")[part] ?? "")),
      ...[...this.#rows].map(([name, cells]) => line(name, (column) => cells[column] ?? "")),
      "",
      ...[...this.#texts].sort(),
      "",
    ].join("\n");
  }
}
