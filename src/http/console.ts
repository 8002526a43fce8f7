// Serves the web console's built files. They hold no secret, so nobody needs a token for them.
import { readFile } from "node:fs/promises";
import type { ServerResponse } from "node:http";
import { join } from "node:path";
import type { Exchange } from "./front.js";

/** The folder is flat, so no name that passes leads out of it. */
const FILE_NAME = /^[\w-]+\.(html|js|css|svg|txt)$/;

const TYPES: Record<string, string> = {
  html: "text/html; charset=utf-8",
  js: "text/javascript; charset=utf-8",
  css: "text/css; charset=utf-8",
  svg: "image/svg+xml",
  txt: "text/plain; charset=utf-8",
};

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  // xterm.js writes styles of its own. They can load nothing from elsewhere.
  "style-src 'self' 'unsafe-inline'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  // The browser itself then refuses to turn any string into markup.
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
];

const HEADERS = {
  "content-security-policy": POLICY.join("; "),
  "cross-origin-opener-policy": "same-origin",
  "cross-origin-resource-policy": "same-origin",
  "referrer-policy": "no-referrer",
  "x-content-type-options": "nosniff",
  "x-frame-options": "DENY",
};

/** Answers GET and HEAD of `/` and `/console/*` from `folder`, and says whether the request was one of those. */
export function serveConsole(folder: string, ...[request, response]: Exchange): boolean {
  const [path = ""] = (request.url ?? "").split("?");
  if (!["GET", "HEAD"].includes(request.method ?? "") || !(path === "/" || path.startsWith("/console/"))) return false;
  const name = path.slice("/console/".length) || "index.html";
  const answer = (status: number, kind: string, body: Buffer): void => {
    // Scripts and styles have their content's hash in their names.
    const lasting = kind === "js" || kind === "css";
    (response as ServerResponse)
      .writeHead(status, {
        ...HEADERS,
        "content-type": TYPES[kind],
        "content-length": body.length,
        "cache-control": lasting ? "max-age=31536000, immutable" : "no-cache",
      })
      .end(request.method === "HEAD" ? "" : body);
  };
  const missing = (): void => answer(404, "txt", Buffer.from("the console has no such file\n"));
  const kind = FILE_NAME.exec(name)?.[1];
  if (!kind) missing();
  else
    readFile(join(folder, name))
      .then((body) => answer(200, kind, body), missing)
      // An HTTP/2 stream that its client has closed takes no answer.
      .catch(() => response.destroy());
  return true;
}
