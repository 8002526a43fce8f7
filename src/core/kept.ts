/** Something in the home that no record leads to, and that the agent therefore leaves as it is. */
export interface KeptThing {
  /** `data` is a part of a snapshot or an image. */
  kind: "machine" | "server" | "data";
  name: string;
  path: string;
  running: boolean;
}
