// Keeps the teams of a hub apart on one host. Each finds only its own workloads, and has its own names for sandboxes,
// templates, volumes and tenants. Images are the host's, and shared.
import type { DescService, MessageInitShape } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
import { noSuchSandbox } from "../../core/registry.js";
import { noSuchTemplate } from "../../core/template.js";
import { inProcess } from "../../http/in-process.js";
import { relayed } from "../../http/relay.js";
import type { Api } from "../../http/rpc.js";
import { readdress, referenceIn } from "../../wire/addressing.js";
import { HostlerError } from "../../wire/errors.js";
import type { CreateRequest, Sandbox, SandboxSchema } from "../../wire/gen/hostler/v1/sandbox_pb.js";
import { limits } from "../../wire/limits.js";
import { randomId } from "../../wire/names.js";
import { SERVICES } from "../../wire/services.js";
import { splitName, TEAM_MARK } from "../../wire/teams.js";
import type { Door } from "./door.js";
import { templateName } from "./hostagent/identifiers.js";

type WrennTemplate = { teamId: string; templateId: string };

export class TeamView {
  /** Empty for the host's own. */
  readonly #team: string;

  constructor(private readonly door: Door) {
    this.#team = door.caller.team ?? "";
  }

  get isHostsOwn(): boolean {
    return this.#team === "";
  }

  /** A name as the host stores it. */
  stored(name: string): string {
    if (splitName(name).team)
      throw new HostlerError("invalid_request", `a name that comes through a hub cannot have "${TEAM_MARK}" in it`);
    return name && this.#team ? this.#team + TEAM_MARK + name : name;
  }

  owns(stored: string): boolean {
    return splitName(stored).team === this.#team;
  }

  sees(id: string): boolean {
    const record = this.door.core.registry.find(id)?.record;
    return record ? (record.team ?? "") === this.#team : this.isHostsOwn;
  }

  idOf(reference: string): string {
    const { registry } = this.door.core;
    const id = registry.find(reference) ? reference : registry.idOf(this.stored(reference));
    if (this.sees(id)) return id;
    throw noSuchSandbox(reference);
  }

  /** Before templates or volumes of those names are made, if they are not there. */
  requireRoom(kind: "templates" | "volumes", names: string[]): void {
    if (this.isHostsOwn || names.length === 0) return;
    const [{ templates, volumes }, wanted] = [this.door.core, names.map((name) => this.stored(name))];
    const present = (kind === "templates" ? templates.all() : volumes.list()).map(({ name }) => name);
    if (new Set([...present.filter((name) => this.owns(name)), ...wanted]).size <= limits.teamAssets) return;
    throw new HostlerError(
      "limit_exceeded",
      `a team has at most ${limits.teamAssets} ${kind} on one host; remove some`,
    );
  }

  /** The team's template, or else an image, which is all that `isImage` is then true of. */
  async source(name: string): Promise<{ template: string; isImage: boolean }> {
    const [{ templates, images }, template] = [this.door.core, this.stored(name)];
    if (template === name || templates.get(template)) return { template, isImage: false };
    if (await images.find(name)) return { template: name, isImage: true };
    throw noSuchTemplate(name);
  }
}

function bare(stored: string): string {
  return splitName(stored).name;
}

function shown(sandbox: Sandbox): MessageInitShape<typeof SandboxSchema> {
  const { name, template, tenant, mounts } = sandbox;
  const sources = mounts.map((mount) => ({ ...mount, source: bare(mount.source) }));
  return { ...sandbox, name: bare(name), template: bare(template), tenant: bare(tenant), mounts: sources };
}

/** `whole` must be for the same caller. */
export function confined(whole: Api, door: Door): Api {
  const [view, all] = [new TeamView(door), inProcess(whole)];
  const addressed = <S extends DescService>(service: S, next: object): ServiceImpl<S> =>
    relayed(service, (request) => {
      readdress(request, view.idOf(referenceIn(request)));
      return next;
    });
  const hostsOwn = <S extends DescService>(service: S, handlers: ServiceImpl<S>): ServiceImpl<S> =>
    view.isHostsOwn
      ? handlers
      : relayed(service, () => Promise.reject(new HostlerError("forbidden", "this host is another team's")));
  const creation = async (request: CreateRequest): Promise<CreateRequest> => {
    const { template, isImage } = await view.source(request.template);
    view.stored(request.id);
    view.requireRoom(
      "volumes",
      request.mounts.map(({ source }) => source),
    );
    return {
      ...request,
      ...(isImage && !request.image && door.core.templates.get(template)
        ? { image: template, template: "" }
        : { template }),
      ...{ name: view.stored(request.name), tenant: view.stored(request.tenant) },
      mounts: request.mounts.map((mount) => ({ ...mount, source: view.stored(mount.source) })),
    };
  };
  /** By its deprecated name alone, which can be any. */
  const wrenns = <R extends WrennTemplate & { name: string }>(request: R): R =>
    view.isHostsOwn
      ? { ...request, name: view.stored(request.name) }
      : { ...request, teamId: "", templateId: "", name: view.stored(templateName(request, request.name)) };
  const wrennsNew = <R extends WrennTemplate & { name: string; sandboxId: string }>(request: R): R => {
    view.requireRoom("templates", [templateName(request, request.name)]);
    return { ...wrenns(request), sandboxId: view.idOf(request.sandboxId) };
  };
  const { sandboxes, storage, hostagent } = all;

  return {
    processes: addressed(SERVICES.processes, whole.processes),
    files: addressed(SERVICES.files, whole.files),
    sandboxes: {
      ...addressed(SERVICES.sandboxes, {
        ...Object.fromEntries(
          SERVICES.sandboxes.methods.map(({ localName, output }) => {
            const call = (sandboxes as unknown as Record<string, (...args: unknown[]) => Promise<Sandbox>>)[localName];
            const isSandbox = output === SERVICES.sandboxes.method.get.output;
            return [localName, isSandbox ? (...args: unknown[]) => call?.(...args).then(shown) : call];
          }),
        ),
      }),
      create: async (request, context) => shown(await sandboxes.create(await creation(request), context)),
      createWithProgress: async function* (request, context) {
        for await (const { event } of sandboxes.createWithProgress(await creation(request), context))
          yield { event: event.case === "sandbox" ? { case: "sandbox", value: shown(event.value) } : event };
      },
      list: async (request) => ({
        sandboxes: (await sandboxes.list(request)).sandboxes.filter(({ id }) => view.sees(id)).map(shown),
      }),
      fork: async (request, context) => ({
        sandboxes: (await sandboxes.fork({ ...request, sandbox: view.idOf(request.sandbox) }, context)).sandboxes.map(
          shown,
        ),
      }),
      snapshot: async (request) => {
        const sandbox = view.idOf(request.sandbox);
        const name = request.name || `${sandbox}-${randomId().slice(0, 6)}`;
        view.requireRoom("templates", [name]);
        return { ...(await sandboxes.snapshot({ ...request, sandbox, name: view.stored(name) })), name };
      },
      rollback: async ({ sandbox, template }) =>
        shown(await sandboxes.rollback({ sandbox: view.idOf(sandbox), template: view.stored(template) })),
      listTemplates: async () => ({
        templates: (await sandboxes.listTemplates({})).templates
          .filter(({ name }) => view.owns(name))
          .map((template) => ({ ...template, name: bare(template.name) })),
      }),
      deleteTemplate: ({ name }) => sandboxes.deleteTemplate({ name: view.stored(name) }),
    },
    storage: {
      ...hostsOwn(SERVICES.storage, whole.storage),
      pullImage: whole.storage.pullImage,
      listImages: whole.storage.listImages,
      createVolume: async (request) => {
        view.requireRoom("volumes", [request.name]);
        return { ...(await storage.createVolume({ ...request, name: view.stored(request.name) })), name: request.name };
      },
      listVolumes: async () => ({
        volumes: (await storage.listVolumes({})).volumes
          .filter(({ name }) => view.owns(name))
          .map((volume) => ({ ...volume, name: bare(volume.name) })),
      }),
      removeVolume: ({ name }) => storage.removeVolume({ name: view.stored(name) }),
    },
    hostagent: {
      ...addressed(SERVICES.hostagent, whole.hostagent),
      terminate: () => Promise.reject(new HostlerError("forbidden", "a hub cannot end a host's agent")),
      createSandbox: async (request, context) => {
        const name = templateName(request, request.template);
        const { template, isImage } = await view.source(name);
        if (isImage && door.core.templates.get(template)) throw noSuchTemplate(name);
        view.stored(request.sandboxId);
        return hostagent.createSandbox({ ...request, teamId: "", templateId: "", template }, context);
      },
      listSandboxes: async () => {
        const { sandboxes: listed, autoPausedSandboxIds } = await hostagent.listSandboxes({});
        const own = listed.filter(({ sandboxId }) => view.sees(sandboxId));
        return { autoPausedSandboxIds, sandboxes: own.map((each) => ({ ...each, template: bare(each.template) })) };
      },
      createSnapshot: async (request) => ({
        ...(await hostagent.createSnapshot(wrennsNew(request))),
        name: request.name,
      }),
      flattenRootfs: (request) => hostagent.flattenRootfs(wrennsNew(request)),
      deleteSnapshot: (request) => hostagent.deleteSnapshot(wrenns(request)),
    },
    instances: hostsOwn(SERVICES.instances, whole.instances),
    backups: hostsOwn(SERVICES.backups, whole.backups),
    state: hostsOwn(SERVICES.state, whole.state),
    report: hostsOwn(SERVICES.report, whole.report),
    jobs: hostsOwn(SERVICES.jobs, whole.jobs),
    updates: hostsOwn(SERVICES.updates, whole.updates),
    host: hostsOwn(SERVICES.host, whole.host),
  };
}
