import type { MessageInitShape } from "@bufbuild/protobuf";
import { sees } from "../../../core/authority/scope.js";
import type { Data } from "../../../core/data/data.js";
import { removeInstance } from "../../../core/data/retire.js";
import { agesOf } from "../../../core/data/status.js";
import { asConfigured } from "../../../core/desired/commands.js";
import type { Verdict } from "../../../core/desired/reconciler.js";
import { rcon, restart, sendLine, start, stop } from "../../../core/instances/commands.js";
import { withFiles } from "../../../core/instances/files.js";
import type { Instance } from "../../../core/instances/instance.js";
import { installOxide, steamUpdate } from "../../../core/instances/maintenance.js";
import { isGuest } from "../../../core/instances/spec.js";
import { manageFiles } from "../../../files/manager.js";
import { reporting } from "../../../http/streams.js";
import type { InstanceSchema, InstanceService } from "../../../wire/gen/hostler/v1/instance_pb.js";
import { parseJson } from "../../../wire/json.js";
import { optionalBigInt } from "../../../wire/numbers.js";
import type { Door, Handlers } from "../door.js";
import { unwaited } from "../unwaited.js";

type Description = MessageInitShape<typeof InstanceSchema>;

const MOST_UNREAD_LINES = 1000;

export function instanceHandlers(door: Door): Handlers<typeof InstanceService> {
  const { instances, data, reconciler, caller, agent } = door;
  const describe = (instance: Instance): Description => describeInstance(data, instance);
  const after = async (instance: Instance, work: (instance: Instance) => Promise<void>): Promise<Description> => {
    await work(instance);
    return describe(instance);
  };
  const afresh = (id: string): Instance => asConfigured(door, id, agent.configured);

  return {
    listInstances: () => ({
      instances: instances
        .all()
        .filter(({ id }) => sees(caller, id))
        .map(describe),
    }),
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
      sendLine(instances.get(instance), command, signal).then(() => ({})),
    rcon: async ({ instance, command }, { signal }) => ({
      output: await rcon(instances.get(instance), command, signal),
    }),
    steamUpdate: ({ instance }, { grant, signal }) =>
      reporting(signal, async (report) => {
        const tell = unwaited(report, MOST_UNREAD_LINES);
        await steamUpdate(afresh(instance), grant, (line) => tell({ lines: [line] }));
        return undefined;
      }),
    installOxide: ({ instance }, { grant }) => after(instances.get(instance), (each) => installOxide(each, grant)),
    manageFiles: async ({ instance, json }, { grant, signal }) => {
      const request = parseJson(Buffer.from(json), "the request");
      const result = await withFiles(instances.get(instance), grant, signal, (files) =>
        manageFiles(files, request, signal),
      );
      return { json: JSON.stringify(result ?? null) };
    },
    reload: () => {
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
    removeInstance: ({ instance, confirmed, volumes }) =>
      removeInstance(data, caller, instances.get(instance), { confirmed, volumes }).then(() => ({})),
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
