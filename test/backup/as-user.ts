// Run by the tests as an ordinary user: saves a tree as a guest, then as itself, and restores it.
import { openSync } from "node:fs";
import { ResticRepositories } from "../../src/backup/repositories.js";
import { UserNamespace } from "../../src/linux/user-namespace.js";

async function main({ directory, place, path, into }) {
  const signal = new AbortController().signal;
  if (place.is === "folder") place.pinnedPath = `/proc/${process.pid}/fd/${openSync(place.path, "r")}`;
  const repository = new ResticRepositories({ directory, ids: new UserNamespace() }).open("disk", place);
  const save = (asGuest) => repository.save([{ path, exclude: [] }], { signal, labels: {}, asGuest });
  const { id } = await save(true);
  const refusal = await save(false).catch(({ message }) => message);
  await repository.restore(id, [path], into, { signal, asGuest: true });
  console.log(JSON.stringify({ id, refusal, listed: await repository.list(signal) }));
}

main(JSON.parse(process.argv[2]));
