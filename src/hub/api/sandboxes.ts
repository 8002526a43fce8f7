// The calls about sandboxes that the hub has a part in. All others go straight to the sandbox's host.
import type { MessageInitShape } from "@bufbuild/protobuf";
import type { Api } from "../../http/rpc.js";
import { reporting } from "../../http/streams.js";
import { HostlerError } from "../../wire/errors.js";
import type * as pb from "../../wire/gen/hostler/v1/sandbox_pb.js";
import { limits } from "../../wire/limits.js";
import { randomId } from "../../wire/names.js";
import { nearMisses } from "../../wire/near-miss.js";
import { placeCopies, placeResized } from "../placement/growth.js";
import { place } from "../placement/place.js";
import { abandonOn, awaitWithdrawal, WITHDRAWN, withdraw } from "../placement/withdraw.js";
import { holdersOf } from "../store/assets.js";
import { type HostAddress, landlordsOf } from "../store/hosts.js";
import { lockTeam } from "../store/teams.js";
import type { Call, Context } from "./call.js";
import { deleteTemplate, destroying, saving } from "./fleet-wide.js";

type Sandbox = MessageInitShape<typeof pb.SandboxSchema>;

/** A host that could not pull `image` knows only its own images and snapshots. */
async function withNearMisses({ hub, team }: Call, image: string, error: unknown): Promise<unknown> {
  if (!(error instanceof HostlerError) || !error.details.unmatched_image) return error;
  const images = await holdersOf(hub.database, "image", landlordsOf(team));
  const snapshots = await holdersOf(hub.database, "template", [team]);
  const question = nearMisses(image, {
    images: images.map(({ name }) => name),
    snapshots: snapshots.map(({ name }) => name),
  });
  return new HostlerError(error.code, error.message + question);
}

export function sandboxCalls(call: Call): Partial<Api["sandboxes"]> {
  const { hub, team } = call;
  const create = async (
    request: pb.CreateRequest,
    context: Context,
    make: (host: HostAddress, id: string) => Promise<pb.Sandbox>,
  ): Promise<Sandbox> => {
    const { name, driver, template, image, mounts, limits: { cpus = 0, memoryMb = 0 } = {} } = request;
    const id = request.id || randomId();
    const volumes = mounts.map(({ source }) => source);
    const wish = { team, id, name, driver, template, image, volumes, cpus, memoryMb, host: await call.pinned() };
    const finish = async (host: HostAddress, sandbox: Promise<pb.Sandbox>): Promise<Sandbox> => {
      const made = { ...(await sandbox), id, host: host.id };
      // The next sandbox with that volume must find it.
      if (volumes.length > 0) await hub.switchboard.nudge(host);
      return made;
    };
    return place(hub, wish, {
      signal: context.signal,
      requestId: request.requestId || id,
      make: (host) => finish(host, make(host, id)),
      find: (host) => finish(host, call.on(host, "sandboxes").get({ sandbox: id }, context)),
      createdAt: ({ createdAtMs }) => Number(createdAtMs),
    }).catch(async (error: unknown) => {
      throw await withNearMisses(call, image, error);
    });
  };
  const described =
    <Request extends { sandbox: string }>(method: "get" | "pause" | "resume" | "rollback" | "update") =>
    async (request: Request, context: Context): Promise<Sandbox> => {
      const { id, on } = await call.locate(request.sandbox);
      return {
        ...(await call.on(on, "sandboxes")[method]({ ...request, sandbox: id } as never, context)),
        id,
        host: on.id,
      };
    };

  return {
    create: (request, context) =>
      create(request, context, (host, id) => call.on(host, "sandboxes").create({ ...request, id }, context)),
    createWithProgress: (request, context) =>
      reporting<MessageInitShape<typeof pb.CreateProgressSchema>>(context.signal, async (report) => {
        const value = await create(request, context, async (host, id) => {
          let made: pb.Sandbox | undefined;
          for await (const { event } of call.on(host, "sandboxes").createWithProgress({ ...request, id }, context)) {
            if (event.case === "sandbox") made = event.value;
            else await report({ event });
          }
          if (made) return made;
          throw new HostlerError("internal_error", "the host's answer had no sandbox in it");
        });
        return { event: { case: "sandbox", value } };
      }),
    abandon: async ({ requestId, sandbox }) => {
      // The create's row may be written and not yet committed.
      await lockTeam(hub.database, team);
      const found = await call.find(sandbox);
      if (!found) return {};
      // An id that the caller chose may be that of an older sandbox, or of another caller's create.
      if (found.claimed > 0 && found.id === requestId) await withdraw(hub, found, requestId);
      else if (found.claimed !== WITHDRAWN) return { ids: await abandonOn(hub, found.on, team, requestId) };
      await awaitWithdrawal(hub, found);
      // The create may have been answered just before it could be withdrawn.
      if ((await call.find(sandbox))?.claimed === 0) return { ids: await abandonOn(hub, found.on, team, requestId) };
      return { ids: [found.id] };
    },
    ...{ get: described("get"), pause: described("pause"), resume: described("resume") },
    update: described("update"),
    rollback: async (request, context) =>
      placeResized(hub, await call.locate(request.sandbox), request.template, () =>
        described("rollback")(request, context),
      ),
    list: async (request) => ({
      sandboxes: await call.list<Sandbox>(
        "sandbox",
        async (host, options) =>
          (await call.on(host, "sandboxes").list(request, options)).sandboxes.map((each) => ({
            ...each,
            host: host.id,
          })),
        ({ id, name, status, driver, image, cpus, memory_mb, created_at, host }, detail) => ({
          ...{ id, name, status, driver, image, host, detail, createdAtMs: BigInt(created_at) },
          limits: { cpus, memoryMb: Math.floor(memory_mb) },
        }),
      ),
    }),
    destroy: async (request, context) =>
      (await destroying(call, request.sandbox, ({ id, on }) =>
        call.on(on, "sandboxes").destroy({ ...request, sandbox: id }, context),
      )) ?? {},
    fork: async (request, context) => {
      const original = await call.locate(request.sandbox);
      const count = Math.min(Math.max(1, request.count), limits.forkCount);
      const requestId = request.requestId || randomId();
      const fork = async (): Promise<pb.Sandbox[]> =>
        (await call.on(original.on, "sandboxes").fork({ ...request, requestId, sandbox: original.id }, context))
          .sandboxes;
      try {
        const copies = await placeCopies(hub, original, count, fork);
        context.signal.throwIfAborted();
        return { sandboxes: copies.map((copy) => ({ ...copy, host: original.host })) };
      } catch (error) {
        // The host may have finished before it heard that the caller had gone.
        if (context.signal.aborted) await abandonOn(hub, original.on, team, requestId);
        throw error;
      }
    },
    snapshot: (request, context) =>
      saving(call, request.sandbox, request, ({ id, on }) =>
        call.on(on, "sandboxes").snapshot({ ...request, sandbox: id }, context),
      ),
    createPreview: async (request, context) => {
      const { id, on } = await call.locate(request.sandbox);
      const { url } = await call.on(on, "sandboxes").createPreview({ ...request, sandbox: id }, context);
      const [, token = ""] = /\/preview\/[^/]+\/\d+\/([\w-]+\/)?$/.exec(url) ?? [];
      return { url: `${call.caller.previewOrigin}/preview/${id}/${request.port}/${token}` };
    },
    listTemplates: async () => ({
      templates: await call.gather(
        (await holdersOf(hub.database, "template", [team])).map(({ on }) => on),
        async (host, options) => (await call.on(host, "sandboxes").listTemplates({}, options)).templates,
      ),
    }),
    deleteTemplate: async ({ name }) => ({ existed: await deleteTemplate(call, name) }),
  };
}
