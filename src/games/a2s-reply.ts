import { HostlerError } from "../wire/errors.js";

export interface Players {
  name: string;
  map: string;
  /** People only. */
  players: number;
  maxPlayers: number;
}

const WHOLE = -1;
const SPLIT = -2;
const CHALLENGE = 0x41;
const INFO = 0x49;
const HAS = { gamePort: 0x80, steamId: 0x10, spectators: 0x40, keywords: 0x20 } as const;

/** One datagram in answer to A2S_INFO. */
export function parseReply(datagram: Buffer): Players | { challenge: Buffer } {
  const fields = new Fields(datagram);
  const header = fields.bytes(4).readInt32LE();
  if (header === SPLIT) throw unreadable("is split over several packets");
  const kind = fields.byte();
  if (header === WHOLE && kind === CHALLENGE) return { challenge: fields.bytes(4) };
  if (header !== WHOLE || kind !== INFO) throw unreadable("is not A2S_INFO");
  fields.byte(); // Protocol.
  const [name, map] = [fields.text(), fields.text(), fields.text(), fields.text()];
  fields.bytes(2); // App id.
  const [all, maxPlayers, bots] = [fields.byte(), fields.byte(), fields.byte()];
  fields.bytes(4); // Server type, system, password, VAC.
  // Rust has more players than a byte can count.
  const keywords = keywordsOf(fields);
  const [current, most] = [/(?:^|,)cp(\d{1,6})(?:,|$)/.exec(keywords), /(?:^|,)mp(\d{1,6})(?:,|$)/.exec(keywords)];
  if (current && most) return { name, map, players: Number(current[1]), maxPlayers: Number(most[1]) };
  return { name, map, players: Math.max(0, all - bots), maxPlayers };
}

function keywordsOf(fields: Fields): string {
  if (!fields.atEnd) fields.text(); // Version.
  const flags = fields.atEnd ? 0 : fields.byte();
  if (!(flags & HAS.keywords)) return "";
  if (flags & HAS.gamePort) fields.bytes(2);
  if (flags & HAS.steamId) fields.bytes(8);
  if (flags & HAS.spectators) {
    fields.bytes(2);
    fields.text();
  }
  return fields.text();
}

function unreadable(why: string): HostlerError {
  return new HostlerError("unsupported", `the answer to a player query ${why}; check the instance's query port`);
}

class Fields {
  constructor(private rest: Buffer) {}

  get atEnd(): boolean {
    return this.rest.length === 0;
  }

  bytes(count: number): Buffer {
    if (count < 0 || count > this.rest.length) throw unreadable("is cut short");
    const taken = this.rest.subarray(0, count);
    this.rest = this.rest.subarray(count);
    return taken;
  }

  byte(): number {
    return this.bytes(1).readUInt8();
  }

  text(): string {
    const text = this.bytes(this.rest.indexOf(0)).toString();
    this.byte();
    return text;
  }
}
