// What the browser keeps for the console. Storage may be full or forbidden, and the console then does without.
const PREFIX = "hostler.1.";

function attempt<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}

export function recall(key: string): string | undefined {
  return attempt(() => sessionStorage.getItem(PREFIX + key) ?? localStorage.getItem(PREFIX + key) ?? undefined);
}

export function remember(key: string, value: string, keeper: "tab" | "browser"): void {
  forget(key);
  attempt(() => (keeper === "tab" ? sessionStorage : localStorage).setItem(PREFIX + key, value));
}

export function forget(key: string): void {
  attempt(() => [sessionStorage, localStorage].map((store) => store.removeItem(PREFIX + key)));
}

export function forgetAll(except: string[]): void {
  const stored = attempt(() => [...Object.keys(sessionStorage), ...Object.keys(localStorage)]) ?? [];
  const keys = stored.filter((key) => key.startsWith(PREFIX)).map((key) => key.slice(PREFIX.length));
  for (const key of keys) if (!except.includes(key)) forget(key);
}
