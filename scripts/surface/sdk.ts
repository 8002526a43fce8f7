// The SDK's surface, from the types that are shipped: a line for each member, parameter and alternative of a union.
import { resolve } from "node:path";
import { SyntaxKind } from "typescript/ast";
import { API, type Checker, type Signature, SymbolFlags, type Symbol as TsSymbol, type Type } from "typescript/sync";

const TYPES = resolve("dist/types");

/** What the caller hands over. Asking more of it is a break too, so what it needs is recorded. */
type Direction = "given" | "returned";

function isOurs({ declarations }: TsSymbol): boolean {
  return declarations.some(({ path }) => path.startsWith(TYPES));
}

function isPublic({ name, declarations }: TsSymbol): boolean {
  const isHidden = declarations.some((handle) => {
    // Of what it inherits, `for await` and `await using` count, and Error's members do not.
    if (!handle.path.startsWith(TYPES)) return !name.startsWith("__@");
    const { modifiers = [] } = handle.resolve() as { modifiers?: { kind: SyntaxKind }[] };
    return modifiers.some(({ kind }) => kind === SyntaxKind.PrivateKeyword);
  });
  return !isHidden && !name.includes("#") && name !== "prototype";
}

class Walk {
  readonly lines = new Set<string>();
  readonly #exported = new Map<number, string>();
  readonly #expanded = new Set<string>();

  constructor(
    private readonly checker: Checker,
    exports: readonly TsSymbol[],
    values: readonly string[],
  ) {
    const all = exports.map((alias) => {
      const symbol = checker.getAliasedSymbol(alias);
      return { name: alias.name, symbol, type: checker.getDeclaredTypeOfSymbol(symbol) };
    });
    for (const { name, type } of all)
      if (type.isObjectType() || type.isIntersectionType()) this.#exported.set(type.id, name);
    for (const { name, symbol, type } of all) {
      this.lines.add(`${name} is exported as a type`);
      this.#expand(name, type, "returned", []);
      if (!values.includes(name)) continue;
      this.lines.add(`${name} is exported as a value`);
      this.#expand(`static ${name}`, checker.getTypeOfSymbol(symbol), "returned", []);
    }
  }

  #refer(path: string, type: Type, direction: Direction, above: number[]): void {
    // What is given goes by its members, so that it may become a type with more of them.
    const name = direction === "returned" ? this.#exported.get(type.id) : undefined;
    if (name) this.lines.add(`${path}: ${name}`);
    this.#expand(name ?? path, type, direction, name ? [] : above);
  }

  #expand(path: string, type: Type, direction: Direction, above: number[]): void {
    const key = `${direction} ${path} ${type.id}`;
    if (this.#expanded.has(key) || above.includes(type.id)) return;
    this.#expanded.add(key);
    const [within, symbol] = [[...above, type.id], type.getSymbol()];
    if (type.isUnionType()) for (const each of type.getTypes()) this.#refer(path, each, direction, within);
    else if (!type.isObjectType() && !type.isIntersectionType()) {
      const text = this.checker.typeToString(type).replace(/^(true|false)$/, "boolean");
      if (text !== "undefined") this.lines.add(`${path}: ${text}`);
    } else if (symbol && !symbol.name.startsWith("__") && !isOurs(symbol)) {
      // Of a Promise, an Array and their like, only what they carry is ours.
      this.lines.add(`${path}: ${symbol.name}`);
      const [carried] = type.isTypeReference() ? this.checker.getTypeArguments(type) : [];
      if (carried && symbol.name !== "Uint8Array") this.#refer(`${path}<>`, carried, direction, within);
    } else this.#members(path, type, direction, within);
  }

  #members(path: string, type: Type, direction: Direction, above: number[]): void {
    const members = type.getProperties().filter(isPublic);
    const isOptional = ({ flags }: TsSymbol): boolean => (flags & SymbolFlags.Optional) !== 0;
    for (const member of members) {
      // The name of a symbol's member ends in a number that changes.
      const name = member.name.replace(/^__@(\w+)@\d+$/, "[$1]") + (isOptional(member) ? "?" : "");
      this.#refer(`${path}.${name}`, this.checker.getTypeOfSymbol(member), direction, above);
    }
    const needed = members.filter((member) => !isOptional(member)).map(({ name }) => name);
    if (direction === "given" && members.length > 0)
      this.lines.add(`${path} needs ${needed.sort().join(", ") || "nothing"}`);
    for (const { valueType } of type.getIndexInfos()) this.#refer(`${path}.*`, valueType, direction, above);
    for (const signature of [...type.getCallSignatures(), ...type.getConstructSignatures()])
      this.#signature(path, signature, direction, above);
  }

  #signature(path: string, signature: Signature, direction: Direction, above: number[]): void {
    const parameters = signature.getParameters();
    const opposite = direction === "given" ? "returned" : "given";
    for (const [index, parameter] of parameters.entries())
      this.#refer(`${path}(${index + 1})`, this.checker.getTypeOfSymbol(parameter), opposite, above);
    const needed = parameters.filter(
      ({ valueDeclaration }) => !(valueDeclaration?.resolve() as { questionToken?: unknown })?.questionToken,
    );
    if (direction === "returned") this.lines.add(`${path}() needs ${needed.length}`);
    this.#refer(`${path}()`, signature.getReturnType(), direction, above);
  }
}

export async function sdkSurface(): Promise<string[]> {
  const values = Object.keys(await import(resolve("dist/sdk.js")));
  const [api, entry] = [new API({ cwd: process.cwd() }), `${TYPES}/sdk/index.d.ts`];
  try {
    const { checker } = api
      .createProgram([entry], { strict: true, lib: ["lib.es2023.d.ts"], types: ["node"] })
      .getProject();
    const module = checker.getSymbolOfSourceFile(entry);
    if (!module) throw new Error(`${entry} is missing; run "npm run build"`);
    return [...new Walk(checker, checker.getExportsOfModule(module), values).lines];
  } finally {
    api.close();
  }
}
