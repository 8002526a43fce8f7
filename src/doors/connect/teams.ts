// The API as one team of a hub has it: names go in as the host stores them, and come out as the team knows them.
import type { DescService, MessageInitShape } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
import { requireUnmarked, type TeamView } from "../../core/teams.js";
import { newTemplateName } from "../../core/template.js";
import { inProcess } from "../../http/in-process.js";
import { relayed } from "../../http/relay.js";
import type { Api } from "../../http/rpc.js";
import { HostlerError } from "../../wire/errors.js";
import type { Sandbox, SandboxSchema } from "../../wire/gen/hostler/v1/sandbox_pb.js";
import { classify } from "../../wire/methods.js";
import { SERVICES } from "../../wire/services.js";
import { splitName } from "../../wire/teams.js";
import { templateName } from "../../wire/wrenn-ids.js";

type WrennTemplate = { teamId: string; templateId: string };

function bare(stored: string): string {
  return splitName(stored).name;
}

function shown(sandbox: Sandbox): MessageInitShape<typeof SandboxSchema> {
  const { name, template, tenant, mounts } = sandbox;
  const sources = mounts.map((mount) => ({ ...mount, source: bare(mount.source) }));
  return { ...sandbox, name: bare(name), template: bare(template), tenant: bare(tenant), mounts: sources };
}

/** `whole` and `view` must be for the same caller. */
export function confined(whole: Api, view: TeamView): Api {
  /** As each method's row says. One whose names need translating is refused, unless that is done below. */
  const scoped = <S extends DescService>(service: S, handlers: ServiceImpl<S>): ServiceImpl<S> =>
    relayed(service, (request, method) => {
      const { teams, target } = classify(method, request);
      if (teams === "workload") target?.readdress(view.idOf(target.reference));
      else if (teams === "names" || (teams === "owners" && !view.isHostsOwn))
        throw new HostlerError("forbidden", "this host is another team's");
      return handlers;
    });
  /** By its deprecated name alone, which can be any. */
  const wrenns = <R extends WrennTemplate & { name: string }>(request: R): R =>
    view.isHostsOwn
      ? { ...request, name: view.stored(request.name) }
      : { ...request, teamId: "", templateId: "", name: view.stored(templateName(request, request.name)) };
  const wrennsNew = <R extends WrennTemplate & { name: string; sandboxId: string }>(request: R): R => {
    view.requireRoom("templates", [templateName(request, request.name)]);
    return { ...wrenns(request), sandboxId: view.idOf(request.sandboxId) };
  };
  const { sandboxes, storage, hostagent } = inProcess(whole);
  const described =
    (method: "get" | "pause" | "resume" | "update") =>
    async (request: { sandbox: string }): Promise<ReturnType<typeof shown>> =>
      shown(await sandboxes[method]({ ...request, sandbox: view.idOf(request.sandbox) } as never));

  return {
    processes: scoped(SERVICES.processes, whole.processes),
    files: scoped(SERVICES.files, whole.files),
    sandboxes: {
      ...scoped(SERVICES.sandboxes, whole.sandboxes),
      get: described("get"),
      pause: described("pause"),
      resume: described("resume"),
      update: described("update"),
      create: async (request, context) => shown(await sandboxes.create(await view.storedRequest(request), context)),
      createWithProgress: async function* (request, context) {
        for await (const { event } of sandboxes.createWithProgress(await view.storedRequest(request), context))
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
        const name = request.name || newTemplateName(sandbox);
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
      ...scoped(SERVICES.storage, whole.storage),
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
      ...scoped(SERVICES.hostagent, whole.hostagent),
      terminate: () => Promise.reject(new HostlerError("forbidden", "a hub cannot end a host's agent")),
      createSandbox: async (request, context) => {
        const template = await view.storedTemplate(templateName(request, request.template));
        requireUnmarked(request.sandboxId);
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
    instances: scoped(SERVICES.instances, whole.instances),
    backups: scoped(SERVICES.backups, whole.backups),
    state: scoped(SERVICES.state, whole.state),
    report: scoped(SERVICES.report, whole.report),
    jobs: scoped(SERVICES.jobs, whole.jobs),
    updates: scoped(SERVICES.updates, whole.updates),
    host: scoped(SERVICES.host, whole.host),
  };
}
