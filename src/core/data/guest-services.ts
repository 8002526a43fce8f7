/** What a guest may ask about itself. Each answer is the JSON body of its route. */
export interface GuestServices {
  /** The instance whose token this is. */
  callerOf(token: string): string | undefined;
  storage(id: string): object;
  /** An empty name gets one made up. */
  snapshot(id: string, name: string): Promise<object>;
  /** Resolves once it is queued, since the caller does not outlive it. */
  rollback(id: string, name: string): Promise<object>;
  /** Resolves once it is queued. */
  backup(id: string): Promise<object>;
  backupDue(id: string): object;
  backupStatus(id: string): object;
  restoreTestStatus(id: string): object;
}

/** Where an instance finds the local API. */
export interface GuestEndpoint {
  /** `https://ADDRESS:PORT`, as the guest must write it. */
  url: string;
  /** PEM. */
  certificate: string;
}

export interface GuestApi {
  /** For a server on the host, or for one behind a link. It listens when this resolves, and at the same place after a restart. */
  endpoint(from: "host" | "link"): Promise<GuestEndpoint>;
}
