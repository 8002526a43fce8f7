export interface Abortable {
  signal?: AbortSignal | undefined;
}

export interface Reporting extends Abortable {
  /** Told of slow steps, such as those of an image pull. */
  onProgress?: ((step: string) => void) | undefined;
}

/** Text is sent as UTF-8. */
export type Content = string | Uint8Array | Iterable<string | Uint8Array> | AsyncIterable<string | Uint8Array>;
