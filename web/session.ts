// The token is never a cookie. Cookies go to every port of a host, previews' included, and with forged requests.
import { createContext } from "preact";
import { useContext } from "preact/hooks";
import type { HostlerError } from "../src/wire/errors.js";
import { ROLES, type Role } from "../src/wire/teams.js";
import { type Api, apiOf } from "./api/api.js";
import { forgetAll, recall, remember } from "./storage.js";

const SIGN_IN_MS = 20_000;

export interface Session {
  team: string;
  role: string;
  /** False under `hostler ui`, where the caller is the machine's owner. */
  fleet: boolean;
  may(role: Role): boolean;
  api(host?: string): Api;
}

export const SessionContext = createContext<Session | undefined>(undefined);

export function useSession(): Session {
  return useContext(SessionContext) as Session;
}

export function useApi(host = ""): Api {
  return useSession().api(host);
}

/** The token of a link, which is taken out of the address bar and the history. */
export function takeLinkToken(): string | undefined {
  const token = new URLSearchParams(location.hash.slice(1)).get("token") ?? undefined;
  if (token !== undefined) history.replaceState(null, "", "/#/");
  return token;
}

export function storedToken(): string | undefined {
  return recall("token");
}

export async function signIn(token: string, stay: boolean, onRevoked: (error: HostlerError) => void): Promise<Session> {
  const { team, role, fleet } = await apiOf(token, "", () => {}).fleet.getCaller({}, AbortSignal.timeout(SIGN_IN_MS));
  // The token of `hostler ui` ends with that process, so other tabs may as well share it.
  if (token !== storedToken()) remember("token", token, stay || !fleet ? "browser" : "tab");
  const apis = new Map<string, Api>();
  return {
    ...{ team, role, fleet },
    may: (needed) => ROLES.indexOf(role as Role) >= ROLES.indexOf(needed),
    api: (host = "") => {
      const api = apis.get(host) ?? apiOf(token, host, onRevoked);
      apis.set(host, api);
      return api;
    },
  };
}

/** Drafts go too, since desired state may hold credentials. */
export function signOut(): void {
  forgetAll(["theme"]);
  location.replace("/");
}
