// Live state is polled, and only while it can be seen. A stream for it would hold one of the browser's six connections.
import { useEffect, useMemo, useState } from "preact/hooks";
import { HostlerError, hasCode } from "../../src/wire/errors.js";
import { Store } from "./store.js";

export const LIVE = { everyMs: 2000 };
const PATIENCE_MS = 30_000;
const RETRY_MS = 5000;

const changes = new Store(0);

/** Has everything on the page read again. */
export function refresh(): void {
  changes.set(changes.value + 1);
}

export interface Query<T> {
  /** The last answer. It stays when a later call fails. */
  data?: T | undefined;
  error?: unknown;
}

interface Options {
  everyMs?: number;
  patienceMs?: number;
  /** How much of a listing is read. A change reads it again, and keeps what is shown meanwhile. */
  extent?: number;
}

/** Reads now, after every change, and `everyMs`. When `subject` changes, what was read is dropped. */
export function useQuery<T>(
  read: (signal: AbortSignal) => Promise<T>,
  subject: unknown[],
  { everyMs, patienceMs = PATIENCE_MS, extent }: Options = {},
): Query<T> {
  const own = useMemo(() => ({ read }), subject);
  own.read = read;
  const [state, setState] = useState<Query<T> & { of?: object }>({});
  useEffect(() => {
    let [reading, timer] = [new AbortController(), 0];
    const stop = (): void => {
      reading.abort();
      clearTimeout(timer);
    };
    const load = async (): Promise<void> => {
      stop();
      reading = new AbortController();
      const { signal } = reading;
      const outcome: Query<T> = await own.read(AbortSignal.any([signal, AbortSignal.timeout(patienceMs)])).then(
        (data) => ({ data }),
        (error: unknown) => ({ error: hasCode(error, "timeout") ? tooSlow() : error }),
      );
      if (signal.aborted) return;
      setState(({ of, data }) => ({ of: own, data: of === own ? data : undefined, ...outcome }));
      const wait = everyMs ?? (hasCode(outcome.error, "agent_unreachable") ? RETRY_MS : undefined);
      if (wait && !document.hidden) timer = window.setTimeout(load, wait);
    };
    const onVisible = (): unknown => everyMs && !document.hidden && load();
    const stopListening = changes.listen(load);
    document.addEventListener("visibilitychange", onVisible);
    void load();
    return () => {
      stop();
      stopListening();
      document.removeEventListener("visibilitychange", onVisible);
    };
  }, [own, everyMs, patienceMs, extent]);
  return state.of === own ? state : {};
}

function tooSlow(): HostlerError {
  return new HostlerError("timeout", "no answer came in time; the host may be busy or cut off");
}

/** Aborts when the component goes. */
export function useLifetime(): AbortSignal {
  const controller = useMemo(() => new AbortController(), []);
  useEffect(() => () => controller.abort(), [controller]);
  return controller.signal;
}
