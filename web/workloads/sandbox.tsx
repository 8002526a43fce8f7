import type { VNode } from "preact";
import { hasCode } from "../../src/wire/errors.js";
import type { Sandbox } from "../../src/wire/gen/hostler/v1/sandbox_pb.js";
import { FileManager } from "../files/manager.js";
import { sentence, span } from "../format.js";
import { linkTo } from "../router.js";
import { useSession } from "../session.js";
import { Logs } from "../terminal/logs.js";
import { Shell } from "../terminal/shell.js";
import { Card, Facts, Page, type Tab, Tabs } from "../ui/page.js";
import { LIVE, useQuery } from "../ui/query.js";
import { Empty, Loaded, Notice, Status, When } from "../ui/states.js";
import { Actions } from "./actions.js";
import { Previews } from "./previews.js";
import { Usage } from "./usage.js";
import { isReachable, ofSandbox } from "./workload.js";

export const ABOVE: [string, string] = ["Workloads", linkTo("workloads")];

export function Gone({ kind, id }: { kind: string; id: string }): VNode {
  return (
    <Page title={id} above={ABOVE}>
      <Card>
        <Empty icon="search" title={`There is no such ${kind}`}>
          <p>It may have been destroyed.</p>
        </Empty>
      </Card>
    </Page>
  );
}

export function NotRunning({ status }: { status: string }): VNode {
  return (
    <Card>
      <Empty icon="pause" title={`Its state is “${status}”`}>
        <p>This works only while it runs.</p>
      </Empty>
    </Card>
  );
}

export function SandboxPage({ id, tab }: { id: string; tab: string }): VNode {
  const { api, may } = useSession();
  const query = useQuery((signal) => api().sandboxes.get({ sandbox: id }, signal), [id], LIVE);
  if (hasCode(query.error, "sandbox_not_found")) return <Gone kind="sandbox" id={id} />;
  const { data } = query;
  const tabs: Tab[] = [
    { id: "overview", title: "Overview" },
    ...(may("member")
      ? [
          { id: "terminal", title: "Terminal" },
          { id: "files", title: "Files" },
        ]
      : []),
    { id: "logs", title: "Logs" },
  ];
  const current = tabs.find((each) => each.id === tab)?.id ?? "overview";

  return (
    <Page
      title={data?.name || id}
      above={ABOVE}
      status={data && <Status is={data.status} />}
      summary={data && `Sandbox · ${data.driver} · ${data.image}`}
      actions={data && <Actions workload={ofSandbox(data)} />}
    >
      <Tabs base={linkTo("sandboxes", id)} tabs={tabs} current={current} />
      <Loaded query={query}>
        {(sandbox) => {
          const reachable = isReachable(sandbox.status);
          return (
            <>
              {current === "overview" ? (
                <Overview sandbox={sandbox} />
              ) : (
                !reachable && <NotRunning status={sandbox.status} />
              )}
              {may("member") && <Shell host="" id={sandbox.id} shown={reachable && current === "terminal"} />}
              {reachable && current === "files" && <FileManager host="" id={sandbox.id} />}
              {reachable && current === "logs" && <Logs id={sandbox.id} />}
            </>
          );
        }}
      </Loaded>
    </Page>
  );
}

function Overview({ sandbox }: { sandbox: Sandbox }): VNode {
  const { id, limits, detail, warnings, ports, mounts, labels, sleep } = sandbox;
  return (
    <>
      {[detail, ...warnings].filter(Boolean).map((text) => (
        <Notice key={text} tone="warn">
          {sentence(text)}
        </Notice>
      ))}
      <Usage host="" id={id} limits={limits} />
      <Card title="Details">
        <Facts
          facts={{
            Id: <code>{id}</code>,
            Host: sandbox.host,
            Template: sandbox.template,
            CPUs: limits?.cpus,
            Network: sandbox.network,
            Address: sandbox.hostIp,
            Ports: ports
              .map((each) => `${each.address}:${each.hostPort} → ${each.guestPort}/${each.protocol}`)
              .join("\n"),
            Mounts: mounts.map(({ source, target }) => `${source} → ${target}`).join("\n"),
            Labels: Object.entries(labels)
              .map((pair) => pair.join("="))
              .join("\n"),
            "Sleeps after": sleep?.sleepAfterSec && span(sleep.sleepAfterSec),
            Created: <When at={sandbox.createdAtMs} />,
            "Last used": <When at={sandbox.lastActiveAtMs} />,
          }}
        />
      </Card>
      {useSession().may("member") && <Previews id={id} />}
    </>
  );
}
