import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { forget, recall, remember } from "../storage.js";
import { Button } from "./controls.js";

function systemTheme(): string {
  return matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
}

export function applyTheme(theme = recall("theme")): void {
  document.documentElement.style.colorScheme = theme ?? "";
}

export function ThemeButton(): VNode {
  const [theme, setTheme] = useState(recall("theme") ?? systemTheme());
  const other = theme === "dark" ? "light" : "dark";
  const change = (): void => {
    // Going back to the system's choice is following it again.
    const follows = other === systemTheme();
    if (follows) forget("theme");
    else remember("theme", other, "browser");
    applyTheme(follows ? "" : other);
    setTheme(other);
  };
  return <Button icon={other === "dark" ? "moon" : "sun"} label={`Use the ${other} theme`} onClick={change} />;
}
