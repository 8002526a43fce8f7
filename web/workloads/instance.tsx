import type { VNode } from "preact";
import { useRef } from "preact/hooks";
import { hasCode } from "../../src/wire/errors.js";
import type { Instance } from "../../src/wire/gen/hostler/v1/instance_pb.js";
import { FileManager } from "../files/manager.js";
import { sentence, span } from "../format.js";
import { Backups } from "../hosts/backups.js";
import { linkTo } from "../router.js";
import { useSession } from "../session.js";
import { ServerConsole } from "../terminal/server-console.js";
import { Shell } from "../terminal/shell.js";
import { Charts, extended, type Reading } from "../ui/chart.js";
import { Card, Facts, Page, Tabs } from "../ui/page.js";
import { LIVE, useQuery } from "../ui/query.js";
import { Loaded, Notice, Status, When } from "../ui/states.js";
import { Actions } from "./actions.js";
import { ABOVE, Gone, NotRunning } from "./sandbox.js";
import { Usage } from "./usage.js";
import { isReachable, ofInstance, pageOf } from "./workload.js";

/** One that runs from an image has a guest, with commands and a history of usage. */
function hasGuest(instance: Instance | undefined): boolean {
  return Boolean(instance?.image);
}

export function InstancePage({ host, id, tab }: { host: string; id: string; tab: string }): VNode {
  const { api, may } = useSession();
  const readings = useRef<Reading[]>([]);
  const read = async (signal: AbortSignal): Promise<Instance> => {
    const instance = await api(host).instances.getInstance({ instance: id }, signal);
    if (instance.memoryBytes !== undefined)
      readings.current = extended(readings.current, { at: Date.now(), memory: Number(instance.memoryBytes) });
    return instance;
  };
  const query = useQuery(read, [host, id], LIVE);
  if (hasCode(query.error, "not_found")) return <Gone kind="instance" id={id} />;
  const { data } = query;
  const hasShell = may("member") && hasGuest(data);
  const tabs = [
    { id: "overview", title: "Overview" },
    { id: "console", title: "Console" },
    hasShell && { id: "terminal", title: "Terminal" },
    may("member") && Boolean(data?.root || hasGuest(data)) && { id: "files", title: "Files" },
    { id: "backups", title: "Backups" },
  ].filter((each) => each !== false);
  const current = tabs.find((each) => each.id === tab)?.id ?? "overview";

  return (
    <Page
      title={data?.label || id}
      above={ABOVE}
      status={data && <Status is={data.state} />}
      summary={data && ["Instance", data.driver || "unmanaged", data.game, data.image].filter(Boolean).join(" · ")}
      actions={data && <Actions workload={ofInstance(data, host)} />}
    >
      <Tabs base={pageOf({ kind: "instance", id, host })} tabs={tabs} current={current} />
      <Loaded query={query}>
        {(instance) => {
          const reachable = isReachable(instance.state);
          const needsGuest = current === "terminal" || (current === "files" && !instance.root);
          return (
            <>
              {current === "overview" && <Overview host={host} instance={instance} readings={readings.current} />}
              {current === "console" && <ServerConsole host={host} id={id} />}
              {needsGuest && !reachable && <NotRunning status={instance.state} />}
              {hasShell && <Shell host={host} id={id} shown={reachable && current === "terminal"} />}
              {current === "files" && (reachable || !needsGuest) && <FileManager host={host} id={id} />}
              {current === "backups" && <Backups host={host} instance={id} />}
            </>
          );
        }}
      </Loaded>
    </Page>
  );
}

function Overview({ host, instance, readings }: { host: string; instance: Instance; readings: Reading[] }): VNode {
  const { id, state, detail, declared, uptimeSeconds, exitCode, root } = instance;
  return (
    <>
      {detail && <Notice tone={state === "crashed" ? "bad" : "warn"}>{sentence(detail)}</Notice>}
      {!declared && <Notice tone="warn">It is no longer declared, and is left alone until it is removed.</Notice>}
      {hasGuest(instance) && isReachable(state) ? (
        <Usage host={host} id={id} />
      ) : (
        <>
          <div class="row">
            <h2 class="grow">Usage</h2>
            <span class="hint">Since this page was opened</span>
          </div>
          <Charts readings={readings} />
        </>
      )}
      <Card title="Details">
        <Facts
          facts={{
            Id: <code>{id}</code>,
            Host: host && <a href={linkTo("hosts", host)}>{host}</a>,
            Folder: root && <code>{root}</code>,
            "Up for": uptimeSeconds && span(uptimeSeconds),
            "Last exit code": exitCode?.toString(),
            "Declared by": instance.source,
            Created: <When at={instance.createdAtMs} />,
            "Last backup": <When at={instance.lastBackupAtMs} />,
            "Last proven backup": <When at={instance.lastGoodBackupAtMs} />,
          }}
        />
      </Card>
    </>
  );
}
