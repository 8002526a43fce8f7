// The values that an argument or a flag can have. Its placeholder, such as SANDBOX, says of what kind they are.
import { type Argument, type Command, Option } from "commander";
import { Hostler } from "../../sdk/hostler.js";
import { abortingAt } from "../../wire/deadline.js";

/** The shell is frozen meanwhile. */
const LISTING_MS = 2000;

export type Candidate = [word: string, description: string];
type Lister = (hostler: Hostler, options: { signal: AbortSignal }) => Promise<Candidate[]>;

const named = (all: { name: string }[]): Candidate[] => all.map(({ name }) => [name, ""]);
const sandboxes: Lister = async (hostler, options) =>
  (await hostler.list(options)).map(({ id, info }) => [info.name || id, `${info.status} sandbox`]);
const instances: Lister = async (hostler, options) =>
  (await hostler.instances.list(options)).map(({ id, info }) => [id, `${info.state} instance`]);

const LISTERS: Record<string, Lister> = {
  SANDBOX: sandboxes,
  INSTANCE: instances,
  "SANDBOX:": async (...args) => (await sandboxes(...args)).map(([name, about]) => [`${name}:`, about]),
  "INSTANCE:": async (...args) => (await instances(...args)).map(([id, about]) => [`${id}:`, about]),
  IMAGE: async (hostler, options) => named(await hostler.images.list(options)),
  TEMPLATE: async (hostler, options) => named(await hostler.templates.list(options)),
  VOLUME: async (hostler, options) => named(await hostler.volumes.list(options)),
  HOST: async (hostler, options) => named(await hostler.fleet.hosts(options)),
  TEAM: async (hostler, options) => named(await hostler.fleet.teams(options)),
  STORAGE: async (hostler, options) => (await hostler.storage.list(options)).map(({ id, state }) => [id, state]),
};

/** Where the placeholder does not tell: by flag, or by command and placeholder. */
const KINDS: Record<string, string> = {
  "--image": "IMAGE",
  "--template": "TEMPLATE",
  "--volume": "VOLUME|FILE",
  "--workdir": "",
  "--golden": "",
  "backup create --storage": "STORAGE",
  "rm SANDBOX": "SANDBOX|INSTANCE",
  "cp SOURCE": "SANDBOX:|INSTANCE:|FILE",
  "cp TARGET": "SANDBOX:|INSTANCE:|FILE",
  "image rm NAME": "IMAGE",
  "volume rm NAME": "VOLUME",
  "snapshot rm NAME": "TEMPLATE",
  "snapshot rollback NAME": "TEMPLATE",
  "recover STORAGE": "STORAGE|FILE",
  "job new TARGET": "INSTANCE|STORAGE",
};

function pathOf(command: Command): string[] {
  return command.parent ? [...pathOf(command.parent), command.name()] : [];
}

export function kindsOf(slot: Option | Argument, command: Command): string[] {
  const [key, placeholder] =
    slot instanceof Option ? [slot.long ?? "", /<(.*)>/.exec(slot.flags)?.[1] ?? ""] : [slot.name(), slot.name()];
  return (KINDS[[...pathOf(command), key].join(" ")] ?? KINDS[key] ?? placeholder).split("|");
}

/** It starts no agent. Where none answers in time, there are no names. */
export async function namesOf(kinds: string[]): Promise<Candidate[]> {
  const list = async (lister: Lister): Promise<Candidate[]> => {
    const hostler = new Hostler({ autoStart: false });
    const deadline = { ms: LISTING_MS, waitingFor: "the names" };
    return abortingAt(deadline, (signal) => lister(hostler, { signal })).finally(() => hostler.close());
  };
  const listers = kinds.flatMap((kind) => LISTERS[kind] ?? []);
  return (await Promise.all(listers.map((lister) => list(lister).catch(() => [])))).flat();
}
