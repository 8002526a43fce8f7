import { Socket } from "node:net";
import type { Payload } from "../wire/messages.js";
import type { Stream } from "./stream.js";

const CONNECT_TIMEOUT_MS = 30_000;

/** Serves `core.tcp.connect`: a connection made from inside the guest, with each direction closed on its own. */
export function forwardTcp({ host, port }: Payload<"core.tcp.connect">, stream: Stream): void {
  const socket = new Socket({ allowHalfOpen: true });
  const timer = setTimeout(() => socket.destroy(new Error(`no answer from ${host}:${port}`)), CONNECT_TIMEOUT_MS);

  socket.on("connect", () => {
    clearTimeout(timer);
    stream.send("core.tcp.connected", {});
  });
  socket.on("data", (data: Buffer) => {
    stream.sendData("core.tcp.data", data);
    if (!stream.writable) socket.pause();
  });
  socket.on("end", () => stream.send("core.tcp.eof", {}));
  socket.on("error", (error: NodeJS.ErrnoException) => {
    stream.send("core.tcp.failed", { error: error.message || `connect ${error.code} ${host}:${port}` });
  });
  socket.on("close", () => {
    clearTimeout(timer);
    stream.send("core.tcp.closed", {});
  });

  stream.listener = {
    writable: () => socket.resume(),
    cancelled: () => socket.destroy(),
    message: (message, consumed) => {
      if (message.type === "core.tcp.data" && socket.writable) {
        socket.write(message.payload.data, () => consumed());
        return;
      }
      consumed();
      if (message.type === "core.tcp.eof") socket.end();
      if (message.type === "core.tcp.close") stream.cancel();
    },
  };
  socket.connect({ host, port, noDelay: true });
}
