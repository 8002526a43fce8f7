// xterm.js is most of the console's weight, so this file is loaded only when a terminal is first shown.
import { FitAddon } from "@xterm/addon-fit";
import { Terminal } from "@xterm/xterm";

const THEME = {
  ...{ background: "#0e1315", foreground: "#dbe4e6", cursor: "#5eead4", selectionBackground: "#2b4a4a" },
  ...{ black: "#253034", red: "#f4847c", green: "#6fd69a", yellow: "#ecc86f" },
  ...{ blue: "#7ab4f7", magenta: "#cf9cf2", cyan: "#5fd6d0", white: "#c5d0d3" },
  ...{ brightBlack: "#7b8c91", brightRed: "#ffa69f", brightGreen: "#98ecb9", brightYellow: "#f8dd98" },
  ...{ brightBlue: "#a3cdff", brightMagenta: "#e2bdfb", brightCyan: "#92ebe6", brightWhite: "#ffffff" },
};

/** It follows the size of `parent` until `signal` aborts. */
export function openTerminal(parent: HTMLElement, interactive: boolean, signal: AbortSignal): Terminal {
  const terminal = new Terminal({
    theme: THEME,
    fontFamily: getComputedStyle(parent).fontFamily,
    fontSize: 13,
    lineHeight: 1.15,
    scrollback: 10_000,
    disableStdin: !interactive,
    convertEol: !interactive,
    cursorInactiveStyle: interactive ? "outline" : "none",
    // What a guest prints opens nothing.
    linkHandler: { activate: () => {} },
  });
  // These are left to the browser: Shift+Tab as the keyboard's way out, and Ctrl+C while it would copy.
  terminal.attachCustomKeyEventHandler(
    ({ key, shiftKey, ctrlKey }) =>
      interactive && !(key === "Tab" && shiftKey) && !(key === "c" && ctrlKey && terminal.hasSelection()),
  );
  const fit = new FitAddon();
  terminal.loadAddon(fit);
  terminal.open(parent);
  fit.fit();
  const observer = new ResizeObserver(() => parent.clientWidth > 0 && fit.fit());
  observer.observe(parent);
  signal.addEventListener("abort", () => {
    observer.disconnect();
    terminal.dispose();
  });
  return terminal;
}
