import type { RconDialect } from "../../core/instances/spec.js";

/** How one game's Source RCON departs from Valve's. */
export interface Dialect {
  /**
   * What ends a reply. `single`: its first packet. `marked`: a packet that the server sends unasked. The other two
   * matter only after a packet that looks full: `sentinel` asks for an echo, and `quiet` waits for silence.
   */
  end: "single" | "marked" | "sentinel" | "quiet";
  /** Its ids mean nothing, so whatever follows a command is the reply. */
  byOrder?: boolean;
  /** A packet may be shorter than it says. */
  overstatesSize?: boolean;
  /** It may answer a wrong password with nothing. */
  refusesSilently?: boolean;
  mostCommandBytes?: number;
  /** The least time between two connections. */
  reconnectMs?: number;
  /** The body of a packet that answers nothing. */
  keepAlive?: string;
  /** The reply to a command that was not run, for coming too soon. */
  throttled?: string;
  command?(text: string): string;
  reply?(text: string): string;
}

export const dialects: Record<RconDialect, Dialect> = {
  valve: { end: "sentinel" },
  // Ten connections in 30 s get an address blocked, and a sentinel might count as a command.
  conan: { end: "quiet", byOrder: true, reconnectMs: 3500, throttled: "Too many commands, try again later." },
  // How it takes a sentinel is not known, and silence is safe.
  soulmask: { end: "quiet" },
  minecraft: { end: "sentinel", mostCommandBytes: 1446 },
  palworld: { end: "quiet", byOrder: true, overstatesSize: true, command: joinBroadcast },
  ark: {
    end: "single",
    refusesSilently: true,
    keepAlive: "Keep Alive",
    reply: (text: string): string => (text.trim() === "Server received, But no response!!" ? "" : text),
  },
  factorio: { end: "single", reply: (text: string): string => (text.endsWith("\n") ? text.slice(0, -1) : text) },
  rust: { end: "marked" },
};

/** Palworld would show the players only the first word. */
function joinBroadcast(command: string): string {
  const [, verb, message] = /^(broadcast) +(.+)$/is.exec(command.trim()) ?? [];
  return message ? `${verb} ${message.replaceAll(" ", "_")}` : command;
}
