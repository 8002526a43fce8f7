import { execFileSync } from "node:child_process";
import { createFileRegistry, type DescField, fromBinary, ScalarType } from "@bufbuild/protobuf";
import { FeatureSet_FieldPresence, FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";

function typeOf(field: DescField): string {
  const value = (field.message ?? field.enum)?.typeName ?? ScalarType[field.scalar ?? 0]?.toLowerCase();
  if (field.fieldKind === "list") return `repeated ${value}`;
  if (field.fieldKind === "map") return `map<${ScalarType[field.mapKey]?.toLowerCase()}, ${value}>`;
  if (field.oneof) return `${value} in ${field.oneof.name}`;
  return `${!field.message && field.presence === FeatureSet_FieldPresence.EXPLICIT ? "optional " : ""}${value}`;
}

/** Names count as well as numbers, since callers may speak JSON. */
export function protoSurface(): string[] {
  const image = execFileSync("node_modules/.bin/buf", [
    "build",
    "--exclude-source-info",
    "--as-file-descriptor-set",
    "-o",
    "-",
  ]);
  return [...createFileRegistry(fromBinary(FileDescriptorSetSchema, image))].flatMap((type) => {
    const { typeName } = type;
    if (type.kind === "message")
      return type.fields.map((field) => `${typeName}.${field.name} = ${field.number}: ${typeOf(field)}`);
    if (type.kind === "enum") return type.values.map(({ name, number }) => `${typeName}.${name} = ${number}`);
    if (type.kind !== "service") return [];
    return type.methods.map(
      ({ name, methodKind, input, output }) => `${typeName}/${name}: ${methodKind}, ${input.name} to ${output.name}`,
    );
  });
}
