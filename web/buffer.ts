// The code that the console shares with the agent, in src/wire, uses this much of Node. The bundler puts it in.
import { base64Decode } from "@bufbuild/protobuf/wire";

export const Buffer = {
  from: (text: string, encoding?: "base64"): Uint8Array =>
    encoding ? base64Decode(text) : new TextEncoder().encode(text),
};
