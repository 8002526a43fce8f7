import { assetsOf, type StoredImage } from "../../core/image.js";
import type { Log } from "../../core/log.js";
import type { Store } from "../../core/store.js";
import type { Template } from "../../core/template.js";
import type { UserNamespace } from "../../linux/user-namespace.js";
import { Assets } from "../../storage/assets.js";
import { messageOf } from "../../wire/errors.js";

/** The assets of a home. The database notes which are its own, so one that lacks such a note deletes nothing. */
export function openAssets(
  directory: string,
  { store, ids, log }: { store: Store; ids: UserNamespace; log: Log },
): Assets {
  const facts = store.table<true>("facts");
  const assets = new Assets(directory, ids, {
    has: (id) => facts.get(`asset:${id}`) !== undefined,
    add: (id) => facts.put(`asset:${id}`, true),
    delete: (id) => facts.delete(`asset:${id}`),
  });
  const origins = (["workloads", "templates", "seeds"] as const).flatMap((name) =>
    store.table<Pick<Template, "origin">>(name).all(),
  );
  const images = store.table<StoredImage>("images").all();
  try {
    // Rows from an earlier release, or from records/, come without notes.
    assets.ownAll([
      ...origins.flatMap(({ origin }) => assetsOf(origin)),
      ...images.flatMap(({ image }) => image.layers),
    ]);
  } catch (error) {
    log.warn({ reason: messageOf(error) }, "could not note which stored data is in use");
  }
  return assets;
}
