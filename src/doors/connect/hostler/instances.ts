import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
import { rcon, restart, sendLine, start, stop } from "../../../core/instances/commands.js";
import type { Instance } from "../../../core/instances/instance.js";
import { installOxide, steamUpdate, withFiles } from "../../../core/instances/maintenance.js";
import { manageFiles } from "../../../files/manager.js";
import type { InstanceSchema, InstanceService } from "../../../wire/gen/hostler/v1/instance_pb.js";
import { parseJson } from "../../../wire/json.js";
import type { Door } from "../door.js";
import { reporting } from "../streams.js";

type Description = MessageInitShape<typeof InstanceSchema>;

export function instanceHandlers({ core, instances, caller, agent }: Door): ServiceImpl<typeof InstanceService> {
  const after = async (instance: Instance, work: (instance: Instance) => Promise<void>): Promise<Description> => {
    await work(instance);
    return describe(instance);
  };
  /** The owner expects a start to use the file as it is now. A bad one matters only if the instance is not known without it. */
  const afresh = (id: string): Instance => {
    try {
      const spec = caller.local && agent.declaredInstances().find((each) => each.id === id);
      if (spec) return instances.declare(spec);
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
    startInstance: ({ instance }) => after(afresh(instance), (each) => start(each, caller)),
    stopInstance: ({ instance, force }) => after(instances.get(instance), (each) => stop(each, caller, force)),
    restartInstance: ({ instance }) => after(afresh(instance), (each) => restart(each, caller)),
    readConsole: async function* ({ instance, history, follow }, { signal }) {
      for await (const lines of instances.get(instance).console.read(history, follow, signal)) yield { lines };
    },
    writeConsole: ({ instance, command }, { signal }) =>
      sendLine(instances.get(instance), command, signal).then(() => ({})),
    rcon: async ({ instance, command }, { signal }) => ({
      output: await rcon(instances.get(instance), command, signal),
    }),
    steamUpdate: ({ instance }, { signal }) =>
      reporting(signal, async (report) => {
        // An update does not wait for its watcher, who misses lines instead.
        let unread = 0;
        await steamUpdate(afresh(instance), caller, (line) => {
          if (unread > 1000) return;
          unread++;
          void report({ lines: [line] }).then(() => unread--);
        });
        return undefined;
      }),
    installOxide: ({ instance }) => after(instances.get(instance), (each) => installOxide(each, caller)),
    manageFiles: async ({ instance, json }, { signal }) => {
      const request = parseJson(Buffer.from(json), "the request");
      const data = await withFiles(instances.get(instance), signal, (files) => manageFiles(files, request, signal));
      return { json: JSON.stringify(data ?? null) };
    },
    reload: () => {
      core.gate.requireOwner(caller, "reading the configuration");
      return instances.reload(agent.declaredInstances());
    },
    removeInstance: ({ instance }) => instances.remove(instance, caller).then(() => ({})),
  };
}

function describe({ id, spec, state, record, uptimeSeconds, current }: Instance): Description {
  const { detail, exitCode, declared, launched = spec.launch } = record;
  const memory = current?.run.measure().memoryBytes;
  return {
    ...{ id, state, detail, uptimeSeconds, exitCode, declared },
    game: spec.game,
    label: spec.label,
    root: spec.root,
    driver: launched?.driver,
    createdAtMs: BigInt(record.createdAt),
    memoryBytes: memory === undefined ? undefined : BigInt(memory),
  };
}
