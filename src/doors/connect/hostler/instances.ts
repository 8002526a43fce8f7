import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
import type { Data } from "../../../core/data/data.js";
import { destroyInstance } from "../../../core/data/retire.js";
import { agesOf } from "../../../core/data/status.js";
import type { Verdict } from "../../../core/desired/reconciler.js";
import { rcon, restart, sendLine, start, stop } from "../../../core/instances/commands.js";
import type { Instance } from "../../../core/instances/instance.js";
import { installOxide, steamUpdate, withFiles } from "../../../core/instances/maintenance.js";
import { isGuest } from "../../../core/instances/spec.js";
import { manageFiles } from "../../../files/manager.js";
import { reporting } from "../../../http/streams.js";
import { HostlerError } from "../../../wire/errors.js";
import type { InstanceSchema, InstanceService } from "../../../wire/gen/hostler/v1/instance_pb.js";
import { parseJson } from "../../../wire/json.js";
import { optionalBigInt } from "../../../wire/numbers.js";
import type { Door } from "../door.js";

type Description = MessageInitShape<typeof InstanceSchema>;

export function instanceHandlers({
  core,
  instances,
  data,
  reconciler,
  caller,
  agent,
}: Door): ServiceImpl<typeof InstanceService> {
  const describe = (instance: Instance): Description => describeInstance(data, instance);
  const after = async (instance: Instance, work: (instance: Instance) => Promise<void>): Promise<Description> => {
    await work(instance);
    return describe(instance);
  };
  /** The owner expects a start to use the file as it is now. A bad one matters only if the instance is not known without it. */
  const afresh = (id: string): Instance => {
    try {
      if (caller.local) reconciler.apply(caller, agent.configured(), { source: "config", edited: true, only: id });
    } catch (error) {
      if (!instances.find(id)) throw error;
      instances
        .get(id)
        .console.say('the configuration has a mistake, so the last good one is used; see "hostler reload"');
    }
    return instances.get(id);
  };

  return {
    listInstances: () => ({ instances: instances.all().map(describe) }),
    getInstance: ({ instance }) => describe(instances.find(instance) ?? afresh(instance)),
    startInstance: ({ instance }) => {
      // A start that is refused must not take in a change, which the next pass would restart the server for.
      const known = instances.find(instance);
      return after(known?.current ? known : afresh(instance), (each) => start(each, caller));
    },
    stopInstance: ({ instance, force }) => after(instances.get(instance), (each) => stop(each, caller, force)),
    restartInstance: ({ instance }) => after(afresh(instance), (each) => restart(each, caller)),
    readConsole: async function* ({ instance, history, follow }, { signal }) {
      for await (const lines of instances.get(instance).console.read(history, follow, signal)) yield { lines };
    },
    writeConsole: ({ instance, command }, { signal }) =>
      sendLine(instances.reach(instance, caller), command, signal).then(() => ({})),
    rcon: async ({ instance, command }, { signal }) => ({
      output: await rcon(instances.reach(instance, caller), command, signal),
    }),
    steamUpdate: ({ instance }, { signal }) =>
      reporting(signal, async (report) => {
        // An update does not wait for its watcher, who misses lines instead.
        let unread = 0;
        await steamUpdate(instances.reach(afresh(instance).id, caller), caller, (line) => {
          if (unread > 1000) return;
          unread++;
          void report({ lines: [line] }).then(() => unread--);
        });
        return undefined;
      }),
    installOxide: ({ instance }) => after(instances.reach(instance, caller), (each) => installOxide(each, caller)),
    manageFiles: async ({ instance, json }, { signal }) => {
      const request = parseJson(Buffer.from(json), "the request");
      const result = await withFiles(instances.reach(instance, caller), signal, (files) =>
        manageFiles(files, request, signal),
      );
      return { json: JSON.stringify(result ?? null) };
    },
    reload: () => {
      core.gate.requireOwner(caller, "reading the configuration");
      const { steps, act } = reconciler.apply(caller, agent.configured(), { source: "config", edited: true });
      void act();
      const needsRestart = agent.reloadHost();
      const ids = (test: (step: Verdict) => unknown): string[] =>
        steps.filter(test).map(({ kind, id }) => (kind === "storage" ? `storage ${id}` : id));
      return {
        added: ids(({ action }) => action === "create"),
        changed: ids(({ action }) => action !== "create" && action !== "remove"),
        restarted: ids(({ restarts }) => restarts),
        undeclared: ids(({ action }) => action === "remove"),
        needsRestart,
      };
    },
    removeInstance: async ({ instance: id, confirmed, volumes }) => {
      const instance = instances.get(id);
      const { declared, source } = instance.record;
      if (caller.local && declared && source === "config" && !confirmed)
        throw new HostlerError(
          "conflict",
          `"${id}" is an instance; take it out of hostler.toml and run "hostler reload" first`,
        );
      // Its owner has dropped it from its file already, and its data stays.
      await destroyInstance(data, caller, instance, { volumes, folders: false }, confirmed || (!declared && !volumes));
      return {};
    },
  };
}

function describeInstance(data: Data, instance: Instance): Description {
  const { id, spec, state, record, uptimeSeconds, current, rejection } = instance;
  const { lastAt, goodAt } = agesOf(data, instance);
  const { detail, exitCode, declared, launched = spec.launch } = record;
  const memory = current?.run.measure().memoryBytes;
  return {
    ...{ id, state, uptimeSeconds, exitCode, declared },
    detail: detail || rejection,
    source: record.source,
    incarnation: record.incarnation,
    image: isGuest(launched) ? launched.image : "",
    lastBackupAtMs: optionalBigInt(lastAt),
    lastGoodBackupAtMs: optionalBigInt(goodAt),
    game: spec.game,
    label: spec.label,
    root: spec.root,
    driver: launched?.driver,
    createdAtMs: BigInt(record.createdAt),
    memoryBytes: optionalBigInt(memory),
  };
}
