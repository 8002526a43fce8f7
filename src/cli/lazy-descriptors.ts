// In the CLI's bundle, the generated code gets these in place of protobuf's own. Reading the descriptors of all the
// services takes a tenth of a command's time, and a command calls two or three.
import type { DescFile } from "@bufbuild/protobuf";
import * as eager from "@bufbuild/protobuf/codegenv2";

export { enumDesc, messageDesc } from "@bufbuild/protobuf/codegenv2";

function lazily<T extends object>(make: () => T): T {
  let made: T | undefined;
  const real = (): T => {
    made ??= make();
    return made;
  };
  return new Proxy({} as T, { get: (_, key) => real()[key as keyof T], has: (_, key) => key in real() });
}

export function fileDesc(base64: string, imports?: DescFile[]): DescFile {
  return lazily(() => eager.fileDesc(base64, imports));
}

export function serviceDesc(file: DescFile, index: number): object {
  return lazily(() => eager.serviceDesc(file, index));
}
