/** What the relays tell of players. */
export interface Activity {
  /** One has connected, or has sent something. */
  heard: () => void;
  /** One has arrived while the server is away. */
  waiting: () => void;
}
