// Pages are named in the URL's fragment, so that the server needs to know of none.
import { useEffect, useState } from "preact/hooks";

let unsaved = 0;

export function linkTo(...parts: string[]): string {
  return `#/${parts.map(encodeURIComponent).join("/")}`;
}

export function go(link: string): void {
  location.hash = link;
}

function currentRoute(): string[] {
  try {
    return location.hash.split("/").slice(1).map(decodeURIComponent);
  } catch {
    return ["unknown"];
  }
}

export function useRoute(): string[] {
  const [route, setRoute] = useState(currentRoute);
  useEffect(() => {
    const follow = ({ oldURL }: HashChangeEvent): void => {
      if (unsaved > 0 && !confirm("Leave without saving?")) history.pushState(null, "", oldURL);
      else setRoute(currentRoute());
    };
    addEventListener("hashchange", follow);
    return () => removeEventListener("hashchange", follow);
  }, []);
  return route;
}

/** While `isUnsaved`, the browser asks before it leaves. */
export function useLeaveGuard(isUnsaved: boolean): void {
  useEffect(() => {
    if (!isUnsaved) return;
    const warn = (event: Event): void => event.preventDefault();
    unsaved++;
    addEventListener("beforeunload", warn);
    return () => {
      unsaved--;
      removeEventListener("beforeunload", warn);
    };
  }, [isUnsaved]);
}
