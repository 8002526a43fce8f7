// Which workload a request is about, whatever its service.

interface Addressed {
  sandbox?: unknown;
  sandboxId?: unknown;
  process?: Addressed;
  /** The opening message of `hostagent.v1`'s upload. */
  content?: { value?: Addressed };
}

function holderIn(request: Addressed): { holder: Addressed; field: "sandbox" | "sandboxId" } | undefined {
  for (const holder of [request, request.process, request.content?.value]) {
    for (const field of ["sandbox", "sandboxId"] as const)
      if (typeof holder?.[field] === "string") return { holder, field };
  }
  return undefined;
}

/** Its id or name. Empty if it names none. */
export function referenceIn(request: object): string {
  const found = holderIn(request);
  return found ? (found.holder[found.field] as string) : "";
}

/** Changes the request itself. */
export function readdress(request: object, id: string): void {
  const found = holderIn(request);
  if (found) found.holder[found.field] = id;
}
